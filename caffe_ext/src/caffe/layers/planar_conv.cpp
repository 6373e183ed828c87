// The passes that Convolution, EConv and Deconvolution share in two dimensions, on either device.
// The patches declare these members in Caffe's BaseConvolutionLayer.
#include "caffe/kernels/gpu_choice.hpp"
#include "caffe/layers/base_conv_layer.hpp"

namespace caffe {
namespace {

template <typename T>
struct OnCpu {
  static auto Kernel(const kernels::ConvShape& s) { return kernels::ChooseConvKernel<T>(s); }
  static const T* Data(Blob<T>& blob) { return blob.cpu_data(); }
  static const T* Diff(Blob<T>& blob) { return blob.cpu_diff(); }
  static T* MutableData(Blob<T>& blob) { return blob.mutable_cpu_data(); }
  static T* MutableDiff(Blob<T>& blob) { return blob.mutable_cpu_diff(); }
  static void Shift(kernels::Channels s, const T* bias, T* y) {
    kernels::ScaleChannels<T>(s, y, nullptr, bias, y);
  }
  static void Sum(kernels::Channels s, const T* dy, T* sums) {
    kernels::SumChannels<T>(s, dy, nullptr, sums);
  }
};

template <typename T>
struct OnGpu {
  static auto Kernel(const kernels::ConvShape& s) {
    if constexpr (std::is_same_v<T, float>) {
      return kernels::gpu::ChosenConv(s);
    } else {
      return kernels::gpu::Im2colConv<T>(s);
    }
  }
  static const T* Data(Blob<T>& blob) { return blob.gpu_data(); }
  static const T* Diff(Blob<T>& blob) { return blob.gpu_diff(); }
  static T* MutableData(Blob<T>& blob) { return blob.mutable_gpu_data(); }
  static T* MutableDiff(Blob<T>& blob) { return blob.mutable_gpu_diff(); }
  static void Shift(kernels::Channels s, const T* bias, T* y) {
    kernels::gpu::FinishChannels<T>(s, {bias}, y);
  }
  static void Sum(kernels::Channels s, const T* dy, T* sums) {
    kernels::gpu::SumChannels(s, dy, sums);
  }
};

template <typename T, typename Pass>
void OnCurrentDevice(Pass pass) {
#ifndef CPU_ONLY
  if (Caffe::mode() == Caffe::GPU) return pass(OnGpu<T>());
#endif
  pass(OnCpu<T>());
}

}  // namespace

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
  if (reverse_dimensions() && !std::exchange(weights_checked_, true)) {
    LOG_IF(WARNING, this->blobs_[0]->asum_data() == 0)
        << "layer '" << this->layer_param_.name()
        << "': its weights are all zero, so it passes nothing on. "
        << "For an upsampler, give it weight_filler { type: \"bilinear\" } and a group for each "
           "channel.";
  }
  OnCurrentDevice<Dtype>([&](auto on) {
    const auto kernel = on.Kernel(PlanarShape());
    const Dtype* weights = on.Data(*this->blobs_[0]);
    const Dtype* bias = bias_term_ ? on.Data(*this->blobs_[1]) : nullptr;
    for (int i = 0; i < bottom.size(); ++i) {
      CHECK(bottom[i] != top[i]) << "A convolution cannot work in place; rename its top.";
      const Dtype* in = on.Data(*bottom[i]);
      Dtype* out = on.MutableData(*top[i]);
      if (!reverse_dimensions()) {
        kernel->Forward(in, weights, bias, out);
        continue;
      }
      kernel->BackwardData(in, weights, out);
      if (bias) on.Shift({num_, num_output_, out_spatial_dim_}, bias, out);
    }
  });
}

template <typename Dtype>
void BaseConvolutionLayer<Dtype>::PlanarBackward(const vector<Blob<Dtype>*>& top,
                                                 const vector<bool>& propagate_down,
                                                 const vector<Blob<Dtype>*>& bottom) {
  OnCurrentDevice<Dtype>([&](auto on) {
    const auto kernel = on.Kernel(PlanarShape());
    const Dtype* weights = on.Data(*this->blobs_[0]);
    const bool reverse = reverse_dimensions();
    for (int i = 0; i < top.size(); ++i) {
      const Dtype* in = on.Data(*bottom[i]);
      const Dtype* out_diff = on.Diff(*top[i]);
      if (bias_term_ && this->param_propagate_down_[1]) {
        on.Sum({num_, num_output_, out_spatial_dim_}, out_diff, on.MutableDiff(*this->blobs_[1]));
      }
      if (this->param_propagate_down_[0]) {
        kernel->BackwardWeights(reverse ? out_diff : in, reverse ? in : out_diff,
                                on.MutableDiff(*this->blobs_[0]));
      }
      if (propagate_down[i] && reverse) {
        kernel->Forward(out_diff, weights, nullptr, on.MutableDiff(*bottom[i]));
      } else if (propagate_down[i]) {
        kernel->BackwardData(out_diff, weights, on.MutableDiff(*bottom[i]));
      }
    }
  });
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
