#ifndef CAFFE_ECONV_LAYER_HPP_
#define CAFFE_ECONV_LAYER_HPP_

#include "caffe/layers/conv_layer.hpp"

namespace caffe {

/**
 * @brief Equivalent convolution: a 2-D Convolution whose taps lie eST times further apart.
 *
 * It takes every option of Convolution, has the same weights, and adds to convolution_param:
 *  - est, or est_h and est_w (default 1): the equivalent stride. It multiplies any dilation.
 *
 * overhang, or overhang_h and overhang_w (default 0), is how much more padding there is after the
 * input than before it. In place of pad and overhang, same: UPPER or LOWER pads each size for
 * ceil(size / stride) outputs, with an odd cell after the input or before it.
 */
template <typename Dtype>
class EConvLayer : public ConvolutionLayer<Dtype> {
 public:
  using ConvolutionLayer<Dtype>::ConvolutionLayer;
  void LayerSetUp(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  const char* type() const override { return "EConv"; }

 protected:
  void compute_output_shape() override;
};

}  // namespace caffe

#endif  // CAFFE_ECONV_LAYER_HPP_
