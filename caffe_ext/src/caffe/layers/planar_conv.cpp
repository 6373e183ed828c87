// The CPU passes that Convolution, EConv and Deconvolution share in two dimensions. The patches
// declare these members in Caffe's BaseConvolutionLayer.
#include "caffe/kernels/conv.hpp"
#include "caffe/kernels/pointwise.hpp"
#include "caffe/layers/base_conv_layer.hpp"

namespace caffe {

template <typename Dtype>
kernels::ConvShape BaseConvolutionLayer<Dtype>::PlanarShape() {
  kernels::ConvShape shape;
  for (int axis : {0, 1}) {
    kernels::Window& window = axis == 0 ? shape.rows : shape.cols;
    window = {input_shape(1 + axis),    output_shape_[axis],   kernel_shape_.cpu_data()[axis],
              stride_.cpu_data()[axis], pad_.cpu_data()[axis], dilation_.cpu_data()[axis]};
    if (reverse_dimensions()) std::swap(window.in, window.out);
  }
  shape.batch = num_;
  shape.groups = group_;
  shape.inputs = conv_in_channels_ / group_;
  shape.outputs = conv_out_channels_ / group_;
  return shape;
}

template <typename Dtype>
void BaseConvolutionLayer<Dtype>::PlanarForward(const vector<Blob<Dtype>*>& bottom,
                                                const vector<Blob<Dtype>*>& top) {
  const auto kernel = kernels::ChooseConvKernel<Dtype>(PlanarShape());
  const Dtype* weights = this->blobs_[0]->cpu_data();
  const Dtype* bias = bias_term_ ? this->blobs_[1]->cpu_data() : nullptr;
  for (int i = 0; i < bottom.size(); ++i) {
    CHECK(bottom[i] != top[i]) << "A convolution cannot work in place; rename its top.";
    const Dtype* in = bottom[i]->cpu_data();
    Dtype* out = top[i]->mutable_cpu_data();
    if (!reverse_dimensions()) {
      kernel->Forward(in, weights, bias, out);
      continue;
    }
    kernel->BackwardData(in, weights, out);
    if (bias)
      kernels::ScaleChannels<Dtype>({num_, num_output_, out_spatial_dim_}, out, nullptr, bias, out);
  }
}

template <typename Dtype>
void BaseConvolutionLayer<Dtype>::PlanarBackward(const vector<Blob<Dtype>*>& top,
                                                 const vector<bool>& propagate_down,
                                                 const vector<Blob<Dtype>*>& bottom) {
  const auto kernel = kernels::ChooseConvKernel<Dtype>(PlanarShape());
  const Dtype* weights = this->blobs_[0]->cpu_data();
  const bool reverse = reverse_dimensions();
  for (int i = 0; i < top.size(); ++i) {
    const Dtype* in = bottom[i]->cpu_data();
    const Dtype* out_diff = top[i]->cpu_diff();
    if (bias_term_ && this->param_propagate_down_[1]) {
      kernels::SumChannels<Dtype>({num_, num_output_, out_spatial_dim_}, out_diff, nullptr,
                                  this->blobs_[1]->mutable_cpu_diff());
    }
    if (this->param_propagate_down_[0]) {
      kernel->BackwardWeights(reverse ? out_diff : in, reverse ? in : out_diff,
                              this->blobs_[0]->mutable_cpu_diff());
    }
    if (propagate_down[i] && reverse) {
      kernel->Forward(out_diff, weights, nullptr, bottom[i]->mutable_cpu_diff());
    } else if (propagate_down[i]) {
      kernel->BackwardData(out_diff, weights, bottom[i]->mutable_cpu_diff());
    }
  }
}

#define INSTANTIATE(T)                                                           \
  template kernels::ConvShape BaseConvolutionLayer<T>::PlanarShape();            \
  template void BaseConvolutionLayer<T>::PlanarForward(const vector<Blob<T>*>&,  \
                                                       const vector<Blob<T>*>&); \
  template void BaseConvolutionLayer<T>::PlanarBackward(                         \
      const vector<Blob<T>*>&, const vector<bool>&, const vector<Blob<T>*>&)
INSTANTIATE(float);
INSTANTIATE(double);

}  // namespace caffe
