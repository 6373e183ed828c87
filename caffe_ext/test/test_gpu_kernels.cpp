// The CUDA kernels over the same sweep as the CPU's: on a GPU, or on cuda_stand_in/.
#ifndef CPU_ONLY

#include "caffe/common.hpp"
#include "caffe/kernels/gpu_choice.hpp"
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
  StagedConv(const ConvShape& s, std::unique_ptr<ConvKernel<T>> kernel)
      : kernel_(std::move(kernel)),
        in_(s.InPlane(s.batch, 0)),
        out_(s.OutPlane(s.batch, 0)),
        weights_(s.groups * s.group_weights()),
        biases_(s.groups * s.outputs) {}
  std::string name() const override { return kernel_->name(); }
  void Forward(const T* x, const T* w, const T* bias, T* y) const override {
    kernel_->Forward(Staged(x, in_).get(), Staged(w, weights_).get(), Staged(bias, biases_).get(),
                     Staged(y, out_).get());
  }
  void Predict(const T* x, const T* w, const T*, Finish<T> finish, T* y) const override {
    kernel_->Predict(Staged(x, in_).get(), Staged(w, weights_).get(), nullptr,
                     {Staged(finish.bias, biases_).get(), Staged(finish.residual, out_).get(),
                      finish.activation},
                     Staged(y, out_).get());
  }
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

class GPUKernelTest : public KernelSweep {
 protected:
  template <typename T>
  void CheckStaged(const ConvShape& shape, std::unique_ptr<ConvKernel<T>> kernel) {
    ASSERT_TRUE(kernel != nullptr);
    const StagedConv<T> staged(shape, std::move(kernel));
    Check(shape, staged);
    if constexpr (std::is_same_v<T, float>) CheckPrediction(shape, staged);
  }
};

constexpr Precision kFull = Precision::kFull;
constexpr ConvShape kLikeFc6{{{40, 28, 7, 1, 0, 2}, {37, 31, 7, 1, 3, 2}}, 2, 1, 5, 11};

TEST_F(GPUKernelTest, Im2colMatchesTheReferenceInTilesOfAnySize) {
  SweepConv(true, 9, [&](const ConvShape& shape) {
    CheckStaged(shape, gpu::Im2colConv<float>(shape));
    CheckStaged(shape, gpu::Im2colConv<double>(shape, kFull, Draw(1, 3000)));
    CheckStaged(shape, gpu::AlignedConv(shape, kFull, Draw(1, 30000)));
  });
}

TEST_F(GPUKernelTest, PointwiseConvolutionMatchesTheReference) {
  for (int overhang : {0, 1}) {
    const ConvShape shape{{{9, 9 + overhang, 1, 1, 0, 3}, {14, 14, 1, 1, 0, 1}}, 2, 3, 5, 4};
    CheckStaged(shape, gpu::Im2colConv<float>(shape));
    CheckStaged(shape, gpu::AlignedConv(shape, kFull));
  }
}

TEST_F(GPUKernelTest, DepthwiseMatchesTheReference) {
  SweepConv(true, 1, [&](const ConvShape& shape) { CheckStaged(shape, gpu::DirectConv(shape)); });
}

TEST_F(GPUKernelTest, FftMatchesTheReferenceWithinAnyBudget) {
  const auto window = [&] {
    Window w{Draw(1, 40), 0, Draw(5, 13), 1, 0, Draw(1, 3)};
    const int span = (w.kernel - 1) * w.est;
    w.pad = std::max(span - w.in + 2, 0) / 2 + Draw(0, 3);
    w.out = w.in + 2 * w.pad - span + Draw(0, 1);
    return w;
  };
  for (int i = 0; i < 25; ++i) {
    const ConvShape shape{{window(), window()}, Draw(1, 2), 1, Draw(1, 4), Draw(1, 13)};
    int64_t budget = 1;  // the least that it takes, so that the outputs come in several runs
    while (!gpu::FftConv(shape, kFull, budget)) budget *= 2;
    CheckStaged(shape, gpu::FftConv(shape, kFull, i % 2 ? budget : gpu::kBudgetValues));
  }
}

TEST_F(GPUKernelTest, CudnnMatchesTheReferenceIfItIsThere) {
  const bool is_there = gpu::CudnnDescribed().rfind("cuDNN", 0) == 0;
  SweepConv(true, 9, [&](const ConvShape& shape) {
    gpu::Kernels<float> kernels = gpu::CudnnConvs(shape, kFull);
    ASSERT_EQ(!kernels.empty(), is_there);
    if (is_there) CheckStaged(shape, std::move(kernels[0]));
  });
}

TEST_F(GPUKernelTest, TheChosenKernelMatchesTheReference) {
  for (int i = 0; i < 12; ++i) {
    const ConvShape shape = i ? DrawConv(true, 3) : kLikeFc6;
    EXPECT_EQ(gpu::ChosenConv(shape)->name(), "");
    CheckStaged(shape, gpu::ChosenConv(shape));
    EXPECT_NE(gpu::ChosenConv(shape)->name(), "");
  }
}

// Each is faster than a right kernel, or as fast.
class Faulty : public gpu::Conv<float> {
 public:
  enum Fault { kIdle, kThrows, kSkipsAPicture };

  Faulty(const ConvShape& shape, Fault fault) : Conv(shape), fault_(fault) {}
  std::string name() const override { return "faulty"; }
  void Sum(const float* x, const float* w, float* y) const override {
    if (auto inner = Inner()) inner->Forward(x, w, nullptr, y);
  }
  void BackwardData(const float* dy, const float* w, float* dx) const override {
    if (auto inner = Inner()) inner->BackwardData(dy, w, dx);
  }
  void BackwardWeights(const float* x, const float* dy, float* dw) const override {
    if (auto inner = Inner()) inner->BackwardWeights(x, dy, dw);
  }

 private:
  std::unique_ptr<ConvKernel<float>> Inner() const {
    CHECK(fault_ != kThrows) << "It fails.";
    ConvShape shape = s_;
    shape.batch -= fault_ == kSkipsAPicture;
    return fault_ == kIdle ? nullptr : gpu::Im2colConv<float>(shape);
  }

  Fault fault_;
};

TEST_F(GPUKernelTest, ACandidateThatIsWrongOrFailsIsDropped) {
  for (gpu::Pass pass : {gpu::Pass::kForward, gpu::Pass::kData, gpu::Pass::kWeights}) {
    for (Precision precision : {kFull, Precision::kTf32, Precision::kBfloat16}) {
      gpu::Kernels<float> candidates;
      candidates.push_back(gpu::FftConv(kLikeFc6, precision));
      for (Faulty::Fault fault : {Faulty::kIdle, Faulty::kThrows, Faulty::kSkipsAPicture}) {
        candidates.push_back(std::make_unique<Faulty>(kLikeFc6, fault));
      }
      const auto chosen = gpu::FastestRightOne(kLikeFc6, precision, pass, std::move(candidates));
      EXPECT_EQ(chosen ? chosen->name() : "none", "fft");
    }
  }
}

TEST_F(GPUKernelTest, AKernelWhoseWorkspaceNoLongerFitsGivesWayToIm2col) {
  cudaDeviceProp gpu;
  CUDA_CHECK(cudaGetDeviceProperties(&gpu, 0));
  if (gpu.name != std::string("stand-in")) return;  // only its memory can be set
  setenv("ECAFFE_CONV", "fft", 1);
  CheckStaged(kLikeFc6, gpu::ChosenConv(kLikeFc6));
  EXPECT_EQ(gpu::ChosenConv(kLikeFc6)->name(), "fft / fft / fft");
  gpu::ReleaseWorkspace();
  size_t free, total;
  CUDA_CHECK(cudaMemGetInfo(&free, &total));
  setenv("ECAFFE_STAND_IN_BYTES", std::to_string(total - free + 330'000).c_str(), 1);
  Check(kLikeFc6, StagedConv<float>(kLikeFc6, gpu::ChosenConv(kLikeFc6)));
  EXPECT_EQ(gpu::ChosenConv(kLikeFc6)->name(), "im2col / im2col / im2col");
  unsetenv("ECAFFE_STAND_IN_BYTES");
  unsetenv("ECAFFE_CONV");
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
  gpu::FinishChannels<float>(shape, {Staged(shift, 3).get()}, values.get());
  gpu::SumChannels(shape, values.get(), Staged(sums.data(), 3).get());
  for (int c = 0; c < 3; ++c) EXPECT_EQ(sums[c], shift[c] * shape.outer * shape.inner);
}

}  // namespace
}  // namespace caffe::kernels

#endif  // CPU_ONLY
