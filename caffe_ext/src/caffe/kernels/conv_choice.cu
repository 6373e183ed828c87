// Keeps the choices. Images of many sizes would each pay for a race, so a winner stands for all
// feature maps of about its area, and only its first few shapes are checked.
#include <cmath>
#include <mutex>
#include <sstream>

#include "caffe/common.hpp"
#include "caffe/kernels/gpu_choice.hpp"

namespace caffe::kernels::gpu {
namespace {

using SharedKernel = std::shared_ptr<const ConvKernel<float>>;

constexpr int kCheckedShapes = 3;
constexpr int kCudnnCandidates = 3;  // those after them can take seconds

struct Choices {
  std::mutex busy;
  Winners winners;
  std::map<std::string, int> checks;  // that were passed, by kind and pin
  std::map<std::pair<std::vector<int>, std::string>, SharedKernel> chosen;  // by shape and pin
  int64_t trials = 0;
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

bool StartsWith(const std::string& name, const std::string& start) {
  return name.rfind(start, 0) == 0;
}

// Those whose names start so.
Kernels<float> Candidates(const ConvShape& s, Precision precision, Pass pass,
                          const std::string& start) {
  Kernels<float> all;
  const auto add = [&](std::unique_ptr<ConvKernel<float>> kernel) {
    if (kernel && StartsWith(kernel->name(), start)) all.push_back(std::move(kernel));
  };
  add(Im2colConv<float>(s, precision));
  add(AlignedConv(s, precision));
  add(DirectConv(s));
  add(FftConv(s, precision));
  if (!start.empty() && !StartsWith(start, "cudnn")) return all;
  const size_t most = all.size() + kCudnnCandidates;
  try {
    for (auto& kernel : CudnnConvs(s, precision, pass)) {
      if (all.size() < most) add(std::move(kernel));
    }
  } catch (const Error& error) {
    LOG(WARNING) << "cuDNN is not tried: " << error.what();
  }
  return all;
}

// The fastest right one; null if there is none. It throws if the trial does not fit in memory.
SharedKernel Race(const ConvShape& s, Precision precision, Pass pass, Kernels<float> candidates) {
  ReleaseWorkspace();  // to make room
  ++TheChoices().trials;
  SharedKernel fastest = FastestRightOne(s, precision, pass, std::move(candidates));
  ReleaseWorkspace();  // a loser's may have been the largest
  return fastest;
}

// A stored run may name a kernel that this release does not have.
bool IsKnown(const std::string& winner) {
  return !winner.empty() && (!StartsWith(winner, "cudnn") || winner.find("math") != winner.npos);
}

SharedKernel Choose(const ConvShape& s, Precision precision, Pass pass, const std::string& pin) {
  const SharedKernel plain = Im2colConv<float>(s, precision);
  if (pin == "im2col") return plain;
  const std::string kind = KindOf(s, precision, pass);
  const auto winner = TheChoices().winners.find(kind);
  const bool has_winner =
      pin.empty() && winner != TheChoices().winners.end() && IsKnown(winner->second);
  const std::string start = has_winner ? winner->second : pin;
  Kernels<float> candidates = Candidates(s, precision, pass, start);
  if (candidates.empty()) return plain;
  int& checks = TheChoices().checks[kind + pin];
  if (checks >= kCheckedShapes && candidates.size() == 1) return std::move(candidates[0]);
  try {
    const SharedKernel fastest = Race(s, precision, pass, std::move(candidates));
    if (!fastest) return plain;
    ++checks;
    if (pin.empty()) TheChoices().winners[kind] = fastest->name();
    return fastest;
  } catch (const Error& error) {
    if (has_winner) return std::move(Candidates(s, precision, pass, start)[0]);
    LOG(WARNING) << "No GPU kernel could be tried, so plain im2col runs: " << error.what();
    return plain;
  }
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
  Preparation preparation() const override { return For(Pass::kForward)->preparation(); }
  void Prepare(const float* w, float* prepared) const override {
    For(Pass::kForward)->Prepare(w, prepared);
  }
  void Predict(const float* x, const float* w, const float* prepared, Finish<float> finish,
               float* y) const override {
    With(Pass::kForward, [&](auto& kernel) { kernel.Predict(x, w, prepared, finish, y); });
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
    return TheChoices().chosen[{key, pin_}];
  }

  SharedKernel For(Pass pass) const {
    if (s_.InPlane(s_.batch, 0) == 0 || s_.OutPlane(s_.batch, 0) == 0) return Im2colConv<float>(s_);
    const std::lock_guard<std::mutex> lock(TheChoices().busy);
    SharedKernel& kept = Kept(pass);
    if (!kept) kept = Choose(s_, precision_, pass, pin_);
    return kept;
  }

  // A net goes on to allocate its blobs after a trial, so the winner's workspace may no longer fit.
  // A kernel asks for that before it writes anything.
  template <typename Run>
  void With(Pass pass, Run run) const {
    const SharedKernel kernel = For(pass);
    try {
      run(*kernel);
    } catch (const NoWorkspace&) {
      run(*Im2colConv<float>(s_, precision_));
      LOG(WARNING) << "The GPU kernel '" << kernel->name() << "' is dropped: memory is short.";
      const std::lock_guard<std::mutex> lock(TheChoices().busy);
      Kept(pass) = Im2colConv<float>(s_, precision_);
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
  TheChoices().checks.clear();
  TheChoices().chosen.clear();
}

int64_t CountOfTrials() {
  const std::lock_guard<std::mutex> lock(TheChoices().busy);
  return TheChoices().trials;
}

}  // namespace caffe::kernels::gpu
