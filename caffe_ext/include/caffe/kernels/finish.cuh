// A convolution's bias, residual and activation, for one value that a GPU thread holds.
#ifndef CAFFE_KERNELS_FINISH_CUH_
#define CAFFE_KERNELS_FINISH_CUH_

#include "caffe/common.hpp"
#include "caffe/kernels/conv.hpp"

namespace caffe::kernels::gpu {

template <typename T>
__device__ T BeforeActivation(const Finish<T>& finish, T sum, int channel, int index) {
  if (finish.bias) sum += finish.bias[channel];
  if (finish.residual) sum += finish.residual[index];
  return sum;
}

// Not inlined: unrolled loops would each hold a copy of every activation.
template <typename T>
__device__ __attribute__((noinline)) T AnyActivation(Activation activation, T x) {
  return activation.Value(activation.kind, x);
}

template <typename T>
__device__ T Activated(const Activation& activation, T x) {
  if (activation.kind == Activation::kNone) return x;
  if (activation.kind == Activation::kRelu) return activation.Value(Activation::kRelu, x);
  if (activation.kind == Activation::kRelu6) return activation.Value(Activation::kRelu6, x);
  return AnyActivation(activation, x);
}

template <typename T>
__device__ T Finished(const Finish<T>& finish, T sum, int channel, int index) {
  return Activated(finish.activation, BeforeActivation(finish, sum, channel, index));
}

}  // namespace caffe::kernels::gpu

#endif  // CAFFE_KERNELS_FINISH_CUH_
