// A bias and its gradient.
#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"

namespace caffe::kernels::gpu {
namespace {

constexpr int kLanes = 256;  // the partial sums of one channel

template <typename T>
__global__ void Shift(int64_t count, Channels s, const T* shift, T* y) {
  FOR_EACH_INDEX(index, count) y[index] += shift[index / s.inner % s.channels];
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
void ShiftChannels(Channels shape, const T* shift, T* y) {
  Launch(Shift<T>, shape.outer * shape.channels * shape.inner, shape, shift, y);
}

template <typename T>
void SumChannels(Channels shape, const T* x, T* sums) {
  T* lanes = static_cast<T*>(Workspace(shape.channels * kLanes * sizeof(T)));
  Launch(SumIntoLanes<T>, shape.channels * kLanes, shape, x, lanes);
  Launch(AddLanes<T>, shape.channels, lanes, sums);
}

template void ShiftChannels(Channels, const float*, float*);
template void ShiftChannels(Channels, const double*, double*);
template void SumChannels(Channels, const float*, float*);
template void SumChannels(Channels, const double*, double*);

}  // namespace caffe::kernels::gpu
