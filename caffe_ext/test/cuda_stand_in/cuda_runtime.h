// A stand-in for CUDA, for tests alone: a launch runs its threads one after another on the CPU.
// Device memory is kept apart from the host's and starts as NaN, and a kernel or cuBLAS that is
// handed any other pointer fails. It cannot show races, or anything about speed.
#pragma once

#include <cstddef>
#include <type_traits>

#define __global__
#define __device__

struct dim3 {
  unsigned x, y, z;
};
inline dim3 gridDim, blockDim, blockIdx, threadIdx;

struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
};
enum cudaError_t { cudaSuccess, cudaErrorInvalidValue };
enum cudaMemcpyKind { cudaMemcpyDefault, cudaMemcpyHostToDevice };
using cudaStream_t = void*;
struct cudaDeviceProp {
  const char* name;
  int major, minor, totalGlobalMem, sharedMemPerBlock, regsPerBlock, warpSize, memPitch,
      maxThreadsPerBlock, maxThreadsDim[3], maxGridSize[3], totalConstMem, textureAlignment,
      multiProcessorCount;
};

bool IsOnDevice(const void* pointer);

template <typename... Parameters, typename... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments... arguments) {
  const auto usable = [](auto argument) {
    if constexpr (std::is_pointer_v<decltype(argument)>) return !argument || IsOnDevice(argument);
    return true;
  };
  gridDim = config->gridDim;
  blockDim = config->blockDim;
  const bool shaped = gridDim.x && blockDim.x && blockDim.x <= 1024 &&
                      gridDim.y * gridDim.z * blockDim.y * blockDim.z == 1;
  if (!shaped || !(usable(arguments) && ...)) return cudaErrorInvalidValue;
  for (blockIdx.x = gridDim.x; blockIdx.x-- > 0;) {  // backwards: no order may be relied on
    for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x) kernel(arguments...);
  }
  return cudaSuccess;
}

cudaError_t cudaMalloc(void** pointer, size_t bytes);
cudaError_t cudaFree(void* pointer);
cudaError_t cudaMallocHost(void** pointer, size_t bytes);
cudaError_t cudaFreeHost(void* pointer);
cudaError_t cudaMemset(void* to, int value, size_t bytes);
cudaError_t cudaMemcpy(void* to, const void* from, size_t bytes, cudaMemcpyKind);
cudaError_t cudaGetDevice(int* device);
const char* cudaGetErrorString(cudaError_t);

// Caffe's sources name these, and no test calls them.
cudaError_t cudaMemcpyAsync(...), cudaSetDevice(...), cudaGetDeviceCount(...),
    cudaGetDeviceProperties(...), cudaGetLastError();
