// Keeps the choices. Pictures of many sizes would each pay for a race, so a winner stands for all
// maps of about its area; it is checked on each real shape all the same.
#include <cmath>
#include <mutex>
#include <sstream>

#include "caffe/common.hpp"
#include "caffe/kernels/gpu_choice.hpp"

namespace caffe::kernels::gpu {
namespace {

using SharedKernel = std::shared_ptr<const ConvKernel<float>>;

struct Choices {
  std::mutex busy;
  Winners winners;
  std::map<std::pair<std::vector<int>, std::string>, SharedKernel> checked;  // by shape and pin
};

Choices& TheChoices() {
  static Choices& choices = *new Choices;  // never destroyed: at exit the driver may have gone
  return choices;
}

std::string KindOf(const ConvShape& s, Precision precision, Pass pass) {
  const char* passes[] = {"forward", "data gradient", "weight gradient"};
  const char* precisions[] = {"float32", "tf32", "bfloat16"};
  std::ostringstream kind;
  kind << passes[int(pass)] << ", " << precisions[int(precision)] << ", " << s.groups << " x "
       << s.inputs << " to " << s.outputs;
  for (const Window& w : {s.rows, s.cols}) {
    kind << ", kernel " << w.kernel << " stride " << w.stride << " est " << w.est;
  }
  kind << ", 2^" << std::lround(std::log2(double(s.batch) * s.out_area())) << " cells";
  return kind.str();
}

Kernels<float> Candidates(const ConvShape& s, Precision precision) {
  Kernels<float> all;
  all.push_back(Im2colConv<float>(s, precision));
  all.push_back(AlignedConv(s, precision));
  if (auto kernel = DirectConv(s)) all.push_back(std::move(kernel));
  if (auto kernel = FftConv(s, precision)) all.push_back(std::move(kernel));
  try {
    for (auto& kernel : CudnnConvs(s, precision)) all.push_back(std::move(kernel));
  } catch (const Error& error) {
    LOG(WARNING) << "cuDNN is not tried: " << error.what();
  }
  return all;
}

// The fastest right one of those whose names start so; null if there is none.
SharedKernel Race(const ConvShape& s, Precision precision, Pass pass, const std::string& prefix) {
  if (prefix == "im2col" && precision == Precision::kFull) return Im2colConv<float>(s);
  Kernels<float> named;
  for (auto& kernel : Candidates(s, precision)) {
    if (kernel->name().rfind(prefix, 0) == 0) named.push_back(std::move(kernel));
  }
  if (named.empty()) return nullptr;
  SharedKernel fastest;
  try {
    fastest = FastestRightOne(s, precision, pass, std::move(named));
  } catch (const Error& error) {
    LOG(WARNING) << "No GPU kernel could be tried, so plain im2col runs: " << error.what();
  }
  ReleaseWorkspace();
  return fastest;
}

SharedKernel Choose(const ConvShape& s, Precision precision, Pass pass, const std::string& pin) {
  SharedKernel chosen;
  if (!pin.empty()) {
    chosen = Race(s, precision, pass, pin);
    if (!chosen) chosen = Race(s, precision, pass, "im2col");
  } else {
    std::string& winner = TheChoices().winners[KindOf(s, precision, pass)];
    chosen = Race(s, precision, pass, winner);
    if (!chosen && !winner.empty()) chosen = Race(s, precision, pass, "im2col");
    if (chosen && winner.empty()) winner = chosen->name();
  }
  return chosen ? chosen : Im2colConv<float>(s);
}

class Chosen : public ConvKernel<float> {
 public:
  explicit Chosen(const ConvShape& shape)
      : s_(shape), precision_(CurrentPrecision()), pin_(ForcedKernel()) {}

  std::string name() const override {
    const std::lock_guard<std::mutex> lock(TheChoices().busy);
    std::string names;
    for (Pass pass : {Pass::kForward, Pass::kData, Pass::kWeights}) {
      if (Kept(pass)) names += (names.empty() ? "" : " / ") + Kept(pass)->name();
    }
    return names;
  }

  void Forward(const float* x, const float* w, const float* bias, float* y) const override {
    Predict(x, w, nullptr, {bias}, y);
  }
  void Predict(const float* x, const float* w, const float*, Finish<float> finish,
               float* y) const override {
    With(Pass::kForward, [&](auto& kernel) { kernel.Predict(x, w, nullptr, finish, y); });
  }
  void BackwardData(const float* dy, const float* w, float* dx) const override {
    With(Pass::kData, [&](auto& kernel) { kernel.BackwardData(dy, w, dx); });
  }
  void BackwardWeights(const float* x, const float* dy, float* dw) const override {
    With(Pass::kWeights, [&](auto& kernel) { kernel.BackwardWeights(x, dy, dw); });
  }

 private:
  SharedKernel& Kept(Pass pass) const {
    std::vector<int> key{0, int(pass), int(precision_), s_.batch, s_.groups, s_.inputs, s_.outputs};
    CUDA_CHECK(cudaGetDevice(&key[0]));
    for (const Window& w : {s_.rows, s_.cols}) {
      key.insert(key.end(), {w.in, w.out, w.kernel, w.stride, w.pad, w.est});
    }
    return TheChoices().checked[{key, pin_}];
  }

  SharedKernel For(Pass pass) const {
    const std::lock_guard<std::mutex> lock(TheChoices().busy);
    SharedKernel& kept = Kept(pass);
    if (!kept) kept = Choose(s_, precision_, pass, pin_);
    return kept;
  }

  // A net goes on to allocate its blobs after a trial, so the winner's workspace may no longer fit.
  // A kernel asks for that before it writes anything.
  template <typename Run>
  void With(Pass pass, Run run) const {
    if (s_.InPlane(s_.batch, 0) == 0 || s_.OutPlane(s_.batch, 0) == 0) {
      return run(*Im2colConv<float>(s_));
    }
    const SharedKernel kernel = For(pass);
    try {
      run(*kernel);
    } catch (const NoWorkspace&) {
      run(*Im2colConv<float>(s_));
      LOG(WARNING) << "The GPU kernel '" << kernel->name() << "' is dropped: memory is short.";
      const std::lock_guard<std::mutex> lock(TheChoices().busy);
      Kept(pass) = Im2colConv<float>(s_);
    }
  }

  ConvShape s_;
  Precision precision_;
  std::string pin_;
};

}  // namespace

Precision& CurrentPrecision() {
  static thread_local Precision precision = Precision::kFull;
  return precision;
}

std::unique_ptr<ConvKernel<float>> ChosenConv(const ConvShape& shape) {
  return std::make_unique<Chosen>(shape);
}

Winners GetWinners() {
  const std::lock_guard<std::mutex> lock(TheChoices().busy);
  return TheChoices().winners;
}

void SetWinners(const Winners& winners) {
  const std::lock_guard<std::mutex> lock(TheChoices().busy);
  TheChoices().winners = winners;
  TheChoices().checked.clear();
}

}  // namespace caffe::kernels::gpu
