// Tries convolution kernels on random values of a real shape: first whether they are right, and
// then how fast they are.
#include <chrono>
#include <cmath>

#include "caffe/kernels/gpu_choice.hpp"
#include "caffe/kernels/launch.cuh"

namespace caffe::kernels::gpu {
namespace {

constexpr int kMostTimings = 5;
constexpr double kEnoughSeconds = 2e-3;
constexpr int kComparers = 1 << 15;  // threads

// From -1 to 1, by SplitMix64.
__global__ void FillRandomly(int64_t count, uint64_t seed, float* values) {
  FOR_EACH_INDEX(index, count) {
    uint64_t bits = (uint64_t(index) + (seed << 40)) * 0x9e3779b97f4a7c15;
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    values[index] = float(bits >> 40) / (1 << 23) - 1;
  }
}

// Each thread gives its largest difference, which is infinite for NaN, and its largest value.
__global__ void CompareValues(int64_t count, int64_t size, const float* got, const float* wanted,
                              float* largest) {
  FOR_EACH_INDEX(index, count) {
    float difference = 0, value = 0;
    for (int64_t i = index; i < size; i += count) {
      const float gap = fabsf(got[i] - wanted[i]);
      difference = fmaxf(difference, gap == gap ? gap : INFINITY);
      value = fmaxf(value, fabsf(wanted[i]));
    }
    largest[index] = difference;
    largest[count + index] = value;
  }
}

// Of the largest result. The factors keep 24, 11 or 8 bits.
double Tolerance(Precision precision) {
  return precision == Precision::kFull ? 5e-5 : precision == Precision::kTf32 ? 4e-3 : 3e-2;
}

struct TrialArray {
  explicit TrialArray(int64_t count) : size(count), memory(Allocate(count * sizeof(float))) {}
  float* get() const { return static_cast<float*>(memory.get()); }

  int64_t size;
  DeviceMemory memory;
};

class Trial {
 public:
  Trial(const ConvShape& s, Pass pass)
      : pass_(pass),
        x_(s.InPlane(s.batch, 0)),
        w_(s.groups * s.group_weights()),
        y_(s.OutPlane(s.batch, 0)),
        result_(pass == Pass::kForward ? y_
                : pass == Pass::kData  ? x_
                                       : w_),
        wanted_(result_.size) {
    uint64_t seed = 0;
    for (const TrialArray* array : {&x_, &w_, &y_}) {
      Launch(FillRandomly, array->size, ++seed, array->get());
    }
    RunAfresh(*Im2colConv<float>(s));
    CUDA_CHECK(
        cudaMemcpy(wanted_.get(), result_.get(), result_.size * sizeof(float), cudaMemcpyDefault));
  }

  double ErrorOf(const ConvKernel<float>& kernel) const {
    RunAfresh(kernel);
    std::vector<float> largest(2 * kComparers);
    const size_t bytes = largest.size() * sizeof(float);
    const DeviceMemory found = Allocate(bytes);
    Launch(CompareValues, kComparers, result_.size, result_.get(), wanted_.get(),
           static_cast<float*>(found.get()));
    CUDA_CHECK(cudaMemcpy(largest.data(), found.get(), bytes, cudaMemcpyDefault));
    const auto values = largest.begin() + kComparers;
    return *std::max_element(largest.begin(), values) /
           std::max(*std::max_element(values, largest.end()), 1.f);
  }

  double SecondsOf(const ConvKernel<float>& kernel) const {
    double least = HUGE_VAL, total = 0;
    for (int i = 0; i < kMostTimings && total < kEnoughSeconds; ++i) {
      const auto start = std::chrono::steady_clock::now();
      Run(kernel);
      CUDA_CHECK(cudaStreamSynchronize(Stream()));
      const std::chrono::duration<double> spent = std::chrono::steady_clock::now() - start;
      least = std::min(least, spent.count());
      total += spent.count();
    }
    return least;
  }

 private:
  void Run(const ConvKernel<float>& kernel) const {
    if (pass_ == Pass::kForward) kernel.Forward(x_.get(), w_.get(), nullptr, y_.get());
    if (pass_ == Pass::kData) kernel.BackwardData(y_.get(), w_.get(), x_.get());
    if (pass_ == Pass::kWeights) kernel.BackwardWeights(x_.get(), y_.get(), w_.get());
  }

  // What is to be set starts as NaN, and what is to be added to as other numbers than 0.
  void RunAfresh(const ConvKernel<float>& kernel) const {
    if (pass_ == Pass::kWeights) {
      Launch(FillRandomly, result_.size, uint64_t(0), result_.get());
    } else {
      CUDA_CHECK(cudaMemset(result_.get(), 0xff, result_.size * sizeof(float)));
    }
    Run(kernel);
  }

  Pass pass_;
  TrialArray x_, w_, y_;
  const TrialArray& result_;
  TrialArray wanted_;
};

}  // namespace

std::unique_ptr<ConvKernel<float>> FastestRightOne(const ConvShape& shape, Precision precision,
                                                   Pass pass, Kernels<float> candidates) {
  const Trial trial(shape, pass);
  std::unique_ptr<ConvKernel<float>> fastest;
  double least = HUGE_VAL;
  for (auto& candidate : candidates) {
    try {
      const double error = trial.ErrorOf(*candidate);
      CHECK(error <= Tolerance(precision)) << "it differs from plain im2col by " << error;
      const double seconds = candidates.size() > 1 ? trial.SecondsOf(*candidate) : 0;
      VLOG(1) << "The GPU kernel '" << candidate->name() << "' takes " << seconds * 1e3
              << " ms for pass " << int(pass) << " of " << shape.groups << " x " << shape.inputs
              << " to " << shape.outputs << ", " << shape.taps() << " taps, " << shape.out_area()
              << " positions.";
      if (seconds >= least) continue;
      least = seconds;
      fastest = std::move(candidate);
    } catch (const Error& error) {
      LOG(WARNING) << "The GPU kernel '" << candidate->name() << "' is dropped: " << error.what();
    }
  }
  return fastest;
}

}  // namespace caffe::kernels::gpu
