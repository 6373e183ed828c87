// What follows a convolution's sums, and the gradient of its bias.
#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"

namespace caffe::kernels::gpu {
namespace {

template <typename T>
__global__ void FinishSums(int64_t count, Channels s, Finish<T> finish, T* y) {
  FOR_EACH_INDEX(index, count) {
    T sum = y[index];
    if (finish.bias) sum += finish.bias[index / s.inner % s.channels];
    if (finish.residual) sum += finish.residual[index];
    y[index] = finish.activation.Value(finish.activation.kind, sum);
  }
}

template <typename T>
__global__ void SumIntoLanes(int64_t count, Channels s, const T* x, T* lanes) {
  FOR_EACH_INDEX(index, count) {
    T sum = 0;
    for (int64_t n = 0; n < s.outer; ++n) {
      const T* plane = x + (n * s.channels + index / kLanes) * s.inner;
      for (int64_t i = index % kLanes; i < s.inner; i += kLanes) sum += plane[i];
    }
    lanes[index] = sum;
  }
}

template <typename T>
__global__ void AddLanes(int64_t count, const T* lanes, T* sums) {
  FOR_EACH_INDEX(channel, count) {
    T sum = 0;
    for (int lane = 0; lane < kLanes; ++lane) sum += lanes[channel * kLanes + lane];
    sums[channel] += sum;
  }
}

}  // namespace

template <typename T>
void FinishChannels(Channels shape, Finish<T> finish, T* y) {
  if (!finish.bias && !finish.residual && finish.activation.kind == Activation::kNone) return;
  Launch(FinishSums<T>, shape.outer * shape.channels * shape.inner, shape, finish, y);
}

template <typename T>
void AddUpLanes(int64_t count, const T* lanes, T* sums) {
  Launch(AddLanes<T>, count, lanes, sums);
}

template <typename T>
void SumChannels(Channels shape, const T* x, T* sums) {
  T* lanes = static_cast<T*>(Workspace(shape.channels * kLanes * sizeof(T)));
  Launch(SumIntoLanes<T>, shape.channels * kLanes, shape, x, lanes);
  AddUpLanes(shape.channels, lanes, sums);
}

template void FinishChannels(Channels, Finish<float>, float*);
template void FinishChannels(Channels, Finish<double>, double*);
template void AddUpLanes(int64_t, const float*, float*);
template void SumChannels(Channels, const float*, float*);
template void SumChannels(Channels, const double*, double*);

}  // namespace caffe::kernels::gpu
