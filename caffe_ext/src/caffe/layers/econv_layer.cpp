#include "caffe/layers/econv_layer.hpp"

#include "caffe/util/layer_options.hpp"

namespace caffe {

template <typename Dtype>
void EConvLayer<Dtype>::LayerSetUp(const vector<Blob<Dtype>*>& bottom,
                                   const vector<Blob<Dtype>*>& top) {
  ConvolutionLayer<Dtype>::LayerSetUp(bottom, top);
  CHECK_EQ(this->num_spatial_axes_, 2) << "EConv needs an input with rows and columns.";
  for (int axis : {0, 1}) {
    int& spacing = this->dilation_.mutable_cpu_data()[axis];
    const int est = EquivalentStride(this->layer_param_.convolution_param(), axis);
    CHECK_LE(int64_t(spacing) * est, INT_MAX) << "est times dilation is too large.";
    spacing *= est;
  }
}

INSTANTIATE_CLASS(EConvLayer);
REGISTER_LAYER_CLASS(EConv);

}  // namespace caffe
