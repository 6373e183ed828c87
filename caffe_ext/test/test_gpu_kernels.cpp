// The CUDA kernels over the same sweep as the CPU's: on a GPU, or on cuda_stand_in/.
#ifndef CPU_ONLY

#include "caffe/common.hpp"
#include "caffe/kernels/gpu.hpp"
#include "caffe/syncedmem.hpp"
#include "sweep.hpp"

namespace caffe::kernels {
namespace {

// A device copy of an array, which is copied back at the end unless it is const.
template <typename T>
class Staged {
 public:
  Staged(T* host, int64_t count) : host_(host), memory_(count * sizeof(T)) {
    memcpy(memory_.mutable_cpu_data(), host, memory_.size());
  }
  ~Staged() {
    if constexpr (!std::is_const_v<T>) memcpy(host_, memory_.cpu_data(), memory_.size());
  }
  T* get() { return static_cast<T*>(memory_.mutable_gpu_data()); }

 private:
  T* host_;
  SyncedMemory memory_;
};

template <typename T>
class StagedConv : public ConvKernel<T> {
 public:
  StagedConv(const ConvShape& s, int64_t tile_values)
      : kernel_(gpu::GemmConv<T>(s, tile_values)),
        in_(s.InPlane(s.batch, 0)),
        out_(s.OutPlane(s.batch, 0)),
        weights_(s.groups * s.group_weights()),
        biases_(s.groups * s.outputs) {}
  std::string name() const override { return kernel_->name(); }
  void Forward(const T* x, const T* w, const T* bias, T* y) const override {
    kernel_->Forward(Staged(x, in_).get(), Staged(w, weights_).get(), Staged(bias, biases_).get(),
                     Staged(y, out_).get());
  }
  void Predict(const T*, const T*, const T*, Finish<T>, T*) const override { NOT_IMPLEMENTED; }
  void BackwardData(const T* dy, const T* w, T* dx) const override {
    kernel_->BackwardData(Staged(dy, out_).get(), Staged(w, weights_).get(), Staged(dx, in_).get());
  }
  void BackwardWeights(const T* x, const T* dy, T* dw) const override {
    kernel_->BackwardWeights(Staged(x, in_).get(), Staged(dy, out_).get(),
                             Staged(dw, weights_).get());
  }

 private:
  std::unique_ptr<ConvKernel<T>> kernel_;
  int64_t in_, out_, weights_, biases_;
};

using GPUKernelTest = KernelSweep;

TEST_F(GPUKernelTest, ConvolutionMatchesTheReferenceInTilesOfAnySize) {
  SweepConv(true, 9, [&](const ConvShape& shape) {
    Check(shape, StagedConv<float>(shape, gpu::kTileValues));
    Check(shape, StagedConv<double>(shape, Draw(1, 3000)));
  });
}

TEST_F(GPUKernelTest, PointwiseConvolutionMatchesTheReference) {
  const ConvShape shape{{{9, 9, 1, 1, 0, 3}, {14, 14, 1, 1, 0, 1}}, 2, 3, 5, 4};
  Check(shape, StagedConv<float>(shape, 1));
}

TEST_F(GPUKernelTest, PoolingMatchesTheReference) {
  const auto pool = [](const PoolShape& shape, auto& x, auto& y, auto& dy, auto& dx) {
    const auto staged = [](auto& values) { return Staged(values.data(), values.size()); };
    gpu::PoolForward(shape, staged(x).get(), staged(y).get());
    gpu::PoolBackward(shape, staged(x).get(), staged(dy).get(), staged(dx).get());
  };
  SweepPooling<float>(pool);
  SweepPooling<double>(pool);
}

TEST_F(GPUKernelTest, ThreadsStrideOverMoreValuesThanOneGridHolds) {
  const Channels shape{2, 3, 2'800'000};
  std::vector<float> y(shape.outer * shape.channels * shape.inner), sums(3);
  const float shift[] = {1, 2, -1};
  Staged values(y.data(), y.size());
  gpu::ShiftChannels(shape, Staged(shift, 3).get(), values.get());
  gpu::SumChannels(shape, values.get(), Staged(sums.data(), 3).get());
  for (int c = 0; c < 3; ++c) EXPECT_EQ(sums[c], shift[c] * shape.outer * shape.inner);
}

}  // namespace
}  // namespace caffe::kernels

#endif  // CPU_ONLY
