// Where a thread's GPU work goes: to the default stream, or into the graph that it is recording.
#ifndef CAFFE_KERNELS_STREAM_HPP_
#define CAFFE_KERNELS_STREAM_HPP_

#include <cuda_runtime.h>

namespace caffe::kernels::gpu {

inline cudaStream_t& Stream() {
  static thread_local cudaStream_t stream = nullptr;
  return stream;
}

inline bool IsRecording() { return Stream() != nullptr; }

// Outside a graph it waits, as either end may be on the host.
inline cudaError_t Copy(void* to, const void* from, size_t bytes) {
  if (IsRecording()) return cudaMemcpyAsync(to, from, bytes, cudaMemcpyDeviceToDevice, Stream());
  return cudaMemcpy(to, from, bytes, cudaMemcpyDefault);
}

}  // namespace caffe::kernels::gpu

#endif  // CAFFE_KERNELS_STREAM_HPP_
