#ifndef CAFFE_DEPTHWISE_LAYER_HPP_
#define CAFFE_DEPTHWISE_LAYER_HPP_

#include "caffe/layers/conv_layer.hpp"

namespace caffe {

/**
 * @brief The forks' ConvolutionDepthwise and DepthwiseConvolution: a Convolution whose group, if it
 *        is not given, is the number of channels.
 */
template <typename Dtype>
class DepthwiseLayer : public ConvolutionLayer<Dtype> {
 public:
  using ConvolutionLayer<Dtype>::ConvolutionLayer;
  void LayerSetUp(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  const char* type() const override { return this->layer_param_.type().c_str(); }
};

}  // namespace caffe

#endif  // CAFFE_DEPTHWISE_LAYER_HPP_
