// A stand-in for CUDA, for tests alone: a launch runs its threads one after another on the CPU.
// Device memory starts as NaN, host code that touches it crashes, and a kernel or cuBLAS that is
// handed any other pointer fails. It cannot show races, or anything about speed.
#pragma once

#include <math.h>  // with the float overloads, as CUDA has them

#include <algorithm>
#include <cstddef>
#include <cstdlib>
#include <functional>
#include <type_traits>
#include <utility>
#include <vector>

#define CUDART_VERSION 13000
#define __global__
#define __device__
#define __host__
#define __shared__ static
// A block's threads run up to the barrier, and then again from the start and through it. That is
// right for Caffe's kernels, which only copy constants before theirs.
#define __syncthreads() \
  if (stand_in::StopsAtBarrier()) return

inline float rsqrtf(float x) { return 1 / sqrtf(x); }
inline void sincospif(float x, float* sine, float* cosine) {
  *sine = sin(x * M_PI);
  *cosine = cos(x * M_PI);
}

using std::abs;
using std::signbit;
template <typename A, typename B>
std::common_type_t<A, B> min(A a, B b) {
  return b < a ? b : a;
}
template <typename A, typename B>
std::common_type_t<A, B> max(A a, B b) {
  return a < b ? b : a;
}

namespace caffe {  // where `using std::max` would hide them
using ::max;
using ::min;
}  // namespace caffe

template <typename T>
T atomicAdd(T* place, T value) {
  return std::exchange(*place, *place + value);
}
template <typename T>
T atomicCAS(T* place, T expected, T value) {
  return std::exchange(*place, *place == expected ? value : *place);
}
#define __longlong_as_double(bits) __builtin_bit_cast(double, bits)
#define __double_as_longlong(value) __builtin_bit_cast(unsigned long long, value)

struct dim3 {
  unsigned x, y, z;
};
inline dim3 gridDim, blockDim, blockIdx, threadIdx;

enum cudaError_t {
  cudaSuccess,
  cudaErrorInvalidValue,
  cudaErrorMemoryAllocation,
  cudaErrorInvalidConfiguration,
  cudaErrorInsufficientDriver,
  cudaErrorStreamCaptureUnsupported,
};
enum cudaMemcpyKind { cudaMemcpyDefault, cudaMemcpyHostToDevice, cudaMemcpyDeviceToDevice };
enum { cudaStreamNonBlocking, cudaStreamCaptureModeRelaxed };
using cudaGraph_t = std::vector<std::function<bool()>>*;  // each step says whether it went well
using cudaGraphExec_t = cudaGraph_t;
struct CUstream_st {
  cudaGraph_t recorded = nullptr;
};
using cudaStream_t = CUstream_st*;
struct cudaLaunchConfig_t {
  dim3 gridDim, blockDim;
  cudaStream_t stream;
};
using cudaEvent_t = double*;
struct cudaDeviceProp {
  const char* name;
  size_t totalGlobalMem;
  int major, minor, sharedMemPerBlock, regsPerBlock, warpSize, memPitch, maxThreadsPerBlock,
      maxThreadsDim[3], maxGridSize[3], totalConstMem, textureAlignment, multiProcessorCount;
};
struct cudaPointerAttributes {
  int device;
};

namespace stand_in {

// While one lives, its thread is the device.
struct OnDevice {
  OnDevice();
  ~OnDevice();
};

bool IsOnDevice(const void* pointer);
// As in CUDA, an error is kept until cudaGetLastError takes it.
cudaError_t Fail(cudaError_t error);

inline bool IsCapturing(cudaStream_t stream) { return stream && stream->recorded; }

// Work gives a status, which is 0 for success. A stream that is capturing keeps it for later.
template <typename Work>
auto Queue(cudaStream_t stream, Work work) -> decltype(work()) {
  if (!IsCapturing(stream)) return work();
  stream->recorded->push_back([work] { return work() == 0; });
  return {};
}

inline bool barrier_is_open, barrier_was_met;
inline bool StopsAtBarrier() {
  barrier_was_met = true;
  return !barrier_is_open;
}

template <typename Kernel, typename... Arguments>
cudaError_t Run(Kernel kernel, long blocks, long threads, Arguments... arguments) {
  const OnDevice device;
  const auto usable = [](auto argument) {
    if constexpr (std::is_pointer_v<decltype(argument)>) return !argument || IsOnDevice(argument);
    return true;
  };
  if (blocks < 1 || threads < 1 || threads > 1024) return Fail(cudaErrorInvalidConfiguration);
  if (!(usable(arguments) && ...)) return Fail(cudaErrorInvalidValue);
  gridDim = {unsigned(blocks), 1, 1};
  blockDim = {unsigned(threads), 1, 1};
  for (blockIdx.x = gridDim.x; blockIdx.x-- > 0;) {  // backwards: no order may be relied on
    barrier_is_open = barrier_was_met = false;
    do {
      for (threadIdx.x = 0; threadIdx.x < blockDim.x; ++threadIdx.x) kernel(arguments...);
      barrier_is_open = !barrier_is_open;
    } while (barrier_was_met && barrier_is_open);
  }
  return cudaSuccess;
}

// What translate.py writes in place of <<<blocks, threads, shared, stream>>>.
template <typename Kernel>
auto Launcher(Kernel kernel, long blocks, long threads, long, cudaStream_t stream) {
  return [=](auto... arguments) {
    Queue(stream, [=] { return Run(kernel, blocks, threads, arguments...); });
  };
}

}  // namespace stand_in

template <typename... Parameters, typename... Arguments>
cudaError_t cudaLaunchKernelEx(const cudaLaunchConfig_t* config, void (*kernel)(Parameters...),
                               Arguments... arguments) {
  const dim3 grid = config->gridDim, block = config->blockDim;
  if (grid.y * grid.z * block.y * block.z != 1) return stand_in::Fail(cudaErrorInvalidValue);
  return stand_in::Queue(config->stream,
                         [=] { return stand_in::Run(kernel, grid.x, block.x, arguments...); });
}

cudaError_t cudaMalloc(void** pointer, size_t bytes);
cudaError_t cudaFree(void* pointer);
cudaError_t cudaMallocHost(void** pointer, size_t bytes);
cudaError_t cudaFreeHost(void* pointer);
cudaError_t cudaMemset(void* to, int value, size_t bytes);
cudaError_t cudaMemcpy(void* to, const void* from, size_t bytes, cudaMemcpyKind kind);
cudaError_t cudaMemGetInfo(size_t* free, size_t* total);
cudaError_t cudaGetDeviceCount(int* count);
cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int device);
cudaError_t cudaGetLastError();
const char* cudaGetErrorString(cudaError_t error);
cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t);

// There is one device, and all work is done by the time its call returns.
template <typename T, typename Value>
cudaError_t Give(T* place, Value value) {
  *place = value;
  return cudaSuccess;
}
inline cudaError_t cudaDriverGetVersion(int* version) { return Give(version, CUDART_VERSION); }
inline cudaError_t cudaGetDevice(int* device) { return Give(device, 0); }
inline cudaError_t cudaSetDevice(int device) {
  return device == 0 ? cudaSuccess : stand_in::Fail(cudaErrorInvalidValue);
}
inline cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* found, const void*) {
  return Give(&found->device, 0);
}
inline cudaError_t cudaMemcpyAsync(void* to, const void* from, size_t bytes, cudaMemcpyKind kind,
                                   cudaStream_t stream) {
  return stand_in::Queue(stream, [=] { return cudaMemcpy(to, from, bytes, kind); });
}
inline cudaError_t cudaMemsetAsync(void* to, int value, size_t bytes, cudaStream_t stream) {
  return stand_in::Queue(stream, [=] { return cudaMemset(to, value, bytes); });
}
template <typename T>
cudaError_t Delete(T* made) {
  delete made;
  return cudaSuccess;
}
inline cudaError_t cudaStreamCreateWithFlags(cudaStream_t* made, int) {
  return Give(made, new CUstream_st);
}
inline cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  return stand_in::IsCapturing(stream) ? stand_in::Fail(cudaErrorStreamCaptureUnsupported)
                                       : cudaSuccess;
}
inline cudaError_t cudaStreamDestroy(cudaStream_t stream) { return Delete(stream); }
inline cudaError_t cudaStreamBeginCapture(cudaStream_t stream, int) {
  if (!stream) return stand_in::Fail(cudaErrorStreamCaptureUnsupported);
  return Give(&stream->recorded, new std::remove_pointer_t<cudaGraph_t>);
}
inline cudaError_t cudaStreamEndCapture(cudaStream_t stream, cudaGraph_t* graph) {
  if (std::getenv("ECAFFE_STAND_IN_LOSES_WORK")) stream->recorded->pop_back();
  return Give(graph, std::exchange(stream->recorded, nullptr));
}
inline cudaError_t cudaGraphInstantiateWithFlags(cudaGraphExec_t* made, cudaGraph_t graph, int) {
  return Give(made, new auto(*graph));
}
inline cudaError_t cudaGraphLaunch(cudaGraphExec_t graph, cudaStream_t) {
  const bool went_well =
      std::all_of(graph->begin(), graph->end(), [](auto& step) { return step(); });
  return went_well ? cudaSuccess : stand_in::Fail(cudaErrorInvalidValue);
}
inline cudaError_t cudaGraphDestroy(cudaGraph_t graph) { return Delete(graph); }
inline cudaError_t cudaGraphExecDestroy(cudaGraphExec_t graph) { return Delete(graph); }
inline cudaError_t cudaEventCreate(cudaEvent_t* event) { return Give(event, new double()); }
inline cudaError_t cudaEventSynchronize(cudaEvent_t) { return cudaSuccess; }
inline cudaError_t cudaEventElapsedTime(float* milliseconds, cudaEvent_t start, cudaEvent_t stop) {
  return Give(milliseconds, *stop - *start);
}
inline cudaError_t cudaEventDestroy(cudaEvent_t event) { return Delete(event); }
