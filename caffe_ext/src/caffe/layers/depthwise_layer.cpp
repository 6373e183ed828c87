#include "caffe/layers/depthwise_layer.hpp"

#include "caffe/util/register_as.hpp"

namespace caffe {

template <typename Dtype>
void DepthwiseLayer<Dtype>::LayerSetUp(const vector<Blob<Dtype>*>& bottom,
                                       const vector<Blob<Dtype>*>& top) {
  ConvolutionParameter* param = this->layer_param_.mutable_convolution_param();
  if (!param->has_group()) param->set_group(bottom[0]->shape(1));
  if (!param->has_num_output()) param->set_num_output(bottom[0]->shape(1));
  ConvolutionLayer<Dtype>::LayerSetUp(bottom, top);
}

INSTANTIATE_CLASS(DepthwiseLayer);
REGISTER_LAYER_AS(ConvolutionDepthwise, DepthwiseLayer);
REGISTER_LAYER_AS(DepthwiseConvolution, DepthwiseLayer);

}  // namespace caffe
