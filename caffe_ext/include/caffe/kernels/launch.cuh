// How our CUDA kernels are started: with one thread for each index of a range. Indices have 32
// bits, as those of a blob do; a GPU takes several times as long to compute with 64.
#ifndef CAFFE_KERNELS_LAUNCH_CUH_
#define CAFFE_KERNELS_LAUNCH_CUH_

#include <algorithm>
#include <climits>

#include "caffe/common.hpp"

#define FOR_EACH_INDEX(index, count) \
  if (const int index = blockIdx.x * blockDim.x + threadIdx.x; index < (count))

namespace caffe::kernels::gpu {

// Runs kernel(count, arguments...). This is a function call and not <<<>>>, so that a C++ compiler
// can read our .cu files, and the tests can run them without a GPU.
template <int kThreads = 256, typename... Parameters, typename... Arguments>
void Launch(void (*kernel)(int64_t, Parameters...), int64_t count, Arguments... arguments) {
  if (count == 0) return;
  CHECK_LE(count, INT_MAX) << "The layer is too large for a GPU. Use a smaller image or batch.";
  cudaLaunchConfig_t config{};
  config.gridDim.x = (count + kThreads - 1) / kThreads;
  config.blockDim.x = kThreads;
  config.stream = Stream();
  config.gridDim.y = config.gridDim.z = config.blockDim.y = config.blockDim.z = 1;
  CUDA_CHECK(cudaLaunchKernelEx(&config, kernel, count, arguments...));
}

// Divides numbers from 0 to INT_MAX by a multiplication and a shift, as a GPU has no divider.
// Make it on the host.
class Divisor {
 public:
  struct Parts {
    int quotient, remainder;
  };

  constexpr Divisor(int64_t value) : value_(std::max<int64_t>(value, 1)) {
    while ((int64_t(1) << (shift_ - 31)) < value_) ++shift_;
    factor_ = ((uint64_t(1) << shift_) + value_ - 1) / value_;
  }
  constexpr Parts Divide(int number) const {
    const int quotient = (uint64_t(uint32_t(number)) * factor_) >> shift_;
    return {quotient, number - quotient * value_};
  }
  constexpr int value() const { return value_; }

 private:
  int value_, shift_ = 31;
  uint32_t factor_ = 0;
};

// Finds where an index lies in an array of planes x height x width.
class Planes {
 public:
  struct Position {
    int plane, row, col;
  };

  constexpr Planes(int64_t height, int64_t width) : height_(height), width_(width) {}
  constexpr Position Locate(int index) const {
    const auto [line, col] = width_.Divide(index);
    const auto [plane, row] = height_.Divide(line);
    return {plane, row, col};
  }

 private:
  Divisor height_, width_;
};

}  // namespace caffe::kernels::gpu

#endif  // CAFFE_KERNELS_LAUNCH_CUH_
