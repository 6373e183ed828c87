#include "caffe/common.hpp"
#include "caffe/kernels/gpu.hpp"

namespace caffe::kernels::gpu {

void* Workspace(int64_t bytes) {
  // An error in freeing is ignored: at exit the driver may have gone first.
  static thread_local std::unique_ptr<void, cudaError_t (*)(void*)> memory(nullptr, cudaFree);
  static thread_local int64_t held = 0;
  static thread_local int held_on = -1;
  int device;
  CUDA_CHECK(cudaGetDevice(&device));
  if (bytes > held || device != held_on) {
    memory.reset();
    held = 0;
    void* fresh;
    CUDA_CHECK(cudaMalloc(&fresh, bytes));
    memory.reset(fresh);
    held = bytes;
    held_on = device;
  }
  return memory.get();
}

}  // namespace caffe::kernels::gpu
