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
  Preparation preparation() const override { return kernel_->preparation(); }
  void Prepare(const T* w, T* prepared) const override {
    kernel_->Prepare(Staged(w, weights_).get(), Staged(prepared, preparation().size).get());
  }
  void Predict(const T* x, const T* w, const T* prepared, Finish<T> finish, T* y) const override {
    kernel_->Predict(Staged(x, in_).get(), Staged(w, weights_).get(),
                     prepared ? Staged(prepared, preparation().size).get() : nullptr,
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
    Window w{Draw(1, 40), 0, Draw(5, 7), 1, 0, Draw(1, 3)};
    const int span = (w.kernel - 1) * w.est;
    w.pad = std::max(span - w.in + 2, 0) / 2 + Draw(0, 3);
    w.out = w.in + 2 * w.pad - span + Draw(0, 1);
    return w;
  };
  for (int i = 0; i < 25; ++i) {
    const ConvShape shape{{window(), window()}, Draw(1, 2), 1, Draw(1, 4), Draw(1, 19)};
    const int64_t budget = i % 2 ? 1 : gpu::kBudgetValues;  // with 1, it works in groups of eight
    CheckStaged(shape, gpu::FftConv(shape, kFull, budget));
  }
}

// Sets an environment variable for as long as it lives.
struct Variable {
  Variable(const char* name, const std::string& value) : name(name) {
    setenv(name, value.c_str(), 1);
  }
  ~Variable() { unsetenv(name); }
  const char* name;
};

bool HasCudnn() { return gpu::CudnnDescribed().rfind("cuDNN", 0) == 0; }

bool IsStandIn() {
  cudaDeviceProp gpu;
  CUDA_CHECK(cudaGetDeviceProperties(&gpu, 0));
  return gpu.name == std::string("stand-in");
}

// For ECAFFE_STAND_IN_BYTES, to leave so many free.
std::string DeviceSizeLeaving(size_t bytes) {
  size_t free, total;
  CUDA_CHECK(cudaMemGetInfo(&free, &total));
  return std::to_string(total - free + bytes);
}

// Shapes of one kind, which share a winner.
ConvShape OfWidth(int width) {
  return {{{32, 32, 3, 1, 1, 1}, {width, width, 3, 1, 1, 1}}, 1, 1, 4, 6};
}

// The name of the forward kernel, which asking for its form of weights has chosen.
std::string ForwardKernelOf(const ConvShape& shape) {
  gpu::ChosenConv(shape)->preparation();
  return gpu::ChosenConv(shape)->name();
}

void SetEveryWinner(const std::string& name) {
  gpu::Winners winners = gpu::GetWinners();
  for (auto& winner : winners) winner.second = name;
  gpu::SetWinners(winners);
}

TEST_F(GPUKernelTest, CudnnMatchesTheReferenceIfItIsThere) {
  if (!HasCudnn()) return;
  const Variable pin("ECAFFE_CONV", "cudnn");
  for (int i = 0; i < 20; ++i) {
    const ConvShape shape = DrawConv(true, 9);
    CheckStaged(shape, gpu::ChosenConv(shape));
    EXPECT_EQ(gpu::ChosenConv(shape)->name().find("cudnn"), 0);
  }
}

TEST_F(GPUKernelTest, ACudnnWinnerIsTheSameAlgorithmAtEverySize) {
  if (!IsStandIn()) return;  // whose list has another order at every other width
  gpu::SetWinners({});
  ForwardKernelOf(OfWidth(30));
  SetEveryWinner("cudnn 2 math 3");
  for (int width : {30, 31, 32, 33}) EXPECT_EQ(ForwardKernelOf(OfWidth(width)), "cudnn 2 math 3");
}

TEST_F(GPUKernelTest, AStoredWinnerThatNoLongerExistsIsMeasuredAgain) {
  gpu::SetWinners({});
  ForwardKernelOf(OfWidth(30));
  SetEveryWinner("cudnn 1");
  const std::string chosen = ForwardKernelOf(OfWidth(30));
  EXPECT_EQ(gpu::GetWinners().begin()->second, chosen);
}

TEST_F(GPUKernelTest, OnlyTheFirstShapesOfAKindAreTried) {
  gpu::SetWinners({});
  const int64_t before = gpu::CountOfTrials();
  for (int width = 26; width < 40; ++width) ForwardKernelOf(OfWidth(width));
  EXPECT_EQ(gpu::CountOfTrials() - before, 3);
  CheckStaged(OfWidth(39), gpu::ChosenConv(OfWidth(39)));
}

TEST_F(GPUKernelTest, AKnownWinnerStaysWhenItsTrialDoesNotFit) {
  if (!IsStandIn()) return;  // only its memory can be set
  gpu::SetWinners({});
  ForwardKernelOf(OfWidth(30));
  SetEveryWinner("aligned im2col");
  const Variable size("ECAFFE_STAND_IN_BYTES", DeviceSizeLeaving(100));
  EXPECT_EQ(ForwardKernelOf(OfWidth(31)), "aligned im2col");
}

TEST_F(GPUKernelTest, ATrialTakesTheRoomOfTheScratchMemory) {
  if (!IsStandIn()) return;
  gpu::SetWinners({});
  gpu::Workspace(10'000'000);
  const Variable size("ECAFFE_STAND_IN_BYTES", DeviceSizeLeaving(100));
  ForwardKernelOf(OfWidth(30));
  EXPECT_EQ(gpu::GetWinners().size(), 1);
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
  void Predict(const float* x, const float* w, const float*, Finish<float> finish,
               float* y) const override {
    if (auto inner = Inner()) inner->Predict(x, w, nullptr, finish, y);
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
  if (!IsStandIn()) return;
  const Variable pin("ECAFFE_CONV", "fft");
  CheckStaged(kLikeFc6, gpu::ChosenConv(kLikeFc6));
  EXPECT_EQ(gpu::ChosenConv(kLikeFc6)->name(), "fft / fft / fft");
  gpu::ReleaseWorkspace();
  const Variable size("ECAFFE_STAND_IN_BYTES", DeviceSizeLeaving(330'000));
  Check(kLikeFc6, StagedConv<float>(kLikeFc6, gpu::ChosenConv(kLikeFc6)));
  EXPECT_EQ(gpu::ChosenConv(kLikeFc6)->name(), "im2col / im2col / im2col");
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

TEST_F(GPUKernelTest, LongSumsAreExact) {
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
