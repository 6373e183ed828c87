// How our CUDA kernels are started: a bounded grid, whose threads stride over a 64-bit range.
#ifndef CAFFE_KERNELS_LAUNCH_CUH_
#define CAFFE_KERNELS_LAUNCH_CUH_

#include <algorithm>

#include "caffe/common.hpp"

#define FOR_EACH_INDEX(index, count)                                                    \
  for (int64_t index = int64_t(blockIdx.x) * blockDim.x + threadIdx.x; index < (count); \
       index += int64_t(gridDim.x) * blockDim.x)

namespace caffe::kernels::gpu {

// Runs kernel(count, arguments...). This is a function call and not <<<>>>, so that a C++ compiler
// can read our .cu files, and the tests can run them without a GPU.
template <typename... Parameters, typename... Arguments>
void Launch(void (*kernel)(int64_t, Parameters...), int64_t count, Arguments... arguments) {
  constexpr int64_t kThreads = 256, kMostBlocks = 65535;
  if (count == 0) return;
  cudaLaunchConfig_t config{};
  config.gridDim.x = std::min((count + kThreads - 1) / kThreads, kMostBlocks);
  config.blockDim.x = kThreads;
  config.stream = Stream();
  config.gridDim.y = config.gridDim.z = config.blockDim.y = config.blockDim.z = 1;
  CUDA_CHECK(cudaLaunchKernelEx(&config, kernel, count, arguments...));
}

}  // namespace caffe::kernels::gpu

#endif  // CAFFE_KERNELS_LAUNCH_CUH_
