// What follows a convolution's sums, and the gradient of its bias.
#include "caffe/kernels/finish.cuh"
#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"

namespace caffe::kernels::gpu {
namespace {

// A thread with one load in flight leaves a third of the memory's bandwidth unused.
constexpr int kValuesPerThread = 4;
constexpr int kWarp = 32;

template <typename T>
__global__ void FinishSums(int64_t count, unsigned size, Planes planes, Finish<T> finish, T* y) {
  FOR_EACH_INDEX(index, count) {
    T sums[kValuesPerThread];
#pragma unroll
    for (int k = 0; k < kValuesPerThread; ++k) {
      const unsigned at = index + k * unsigned(count);
      if (at < size) sums[k] = BeforeActivation(finish, y[at], planes.Locate(at).row, at);
    }
#pragma unroll
    for (int k = 0; k < kValuesPerThread; ++k) {
      const unsigned at = index + k * unsigned(count);
      if (at < size) y[at] = Activated(finish.activation, sums[k]);
    }
  }
}

template <typename T>
__global__ void SumIntoLanes(int64_t count, Channels s, Divisor lanes, bool adds, const T* x,
                             T* sums) {
  FOR_EACH_INDEX(index, count) {
    const auto [channel, lane] = lanes.Divide(index);
    T sum = adds ? sums[index] : 0;
    for (int n = 0; n < s.outer; ++n) {
      const T* plane = x + (n * s.channels + channel) * s.inner;
#pragma unroll 8
      for (unsigned i = lane; i < unsigned(s.inner); i += lanes.value()) sum += plane[i];
    }
    sums[index] = sum;
  }
}

}  // namespace

template <typename T>
void FinishChannels(Channels s, Finish<T> finish, T* y) {
  if (!finish.bias && !finish.residual && finish.activation.kind == Activation::kNone) return;
  const int64_t size = s.outer * s.channels * s.inner;
  Launch(FinishSums<T>, DivideUp(size, kValuesPerThread), size, Planes(s.channels, s.inner), finish,
         y);
}

template <typename T>
Lanes<T>::Lanes(int64_t sums, int64_t terms) : sums_(sums) {
  constexpr int64_t kEnoughThreads = 1 << 18, kMostLanes = 4096;
  const int64_t wanted = std::min({terms / 8, kEnoughThreads / sums, kMostLanes});
  count_ = std::max<int64_t>(wanted / kWarp, 1) * kWarp;
  data_ = static_cast<T*>(Workspace(sums * (count_ + kWarp) * sizeof(T)));
}

template <typename T>
void Lanes<T>::AddTo(T* totals, int64_t first, int64_t count) const {
  const T* lanes = data_ + first * count_;
  if (count_ > kWarp) {
    T* fewer = data_ + sums_ * count_;
    Launch(SumIntoLanes<T>, count * kWarp, Channels{1, count, count_}, kWarp, false, lanes, fewer);
    lanes = fewer;
  }
  Launch(SumIntoLanes<T>, count, Channels{1, count, kWarp}, 1, true, lanes, totals);
}

template <typename T>
void SumChannels(Channels s, const T* x, T* sums) {
  const Lanes<T> lanes(s.channels, s.inner);
  Launch(SumIntoLanes<T>, s.channels * lanes.count(), s, lanes.count(), false, x, lanes.data());
  lanes.AddTo(sums, 0, s.channels);
}

template class Lanes<float>;
template void FinishChannels(Channels, Finish<float>, float*);
template void FinishChannels(Channels, Finish<double>, double*);
template void SumChannels(Channels, const float*, float*);
template void SumChannels(Channels, const double*, double*);

}  // namespace caffe::kernels::gpu
