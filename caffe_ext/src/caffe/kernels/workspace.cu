#include <atomic>

#include "caffe/common.hpp"
#include "caffe/kernels/gpu.hpp"

namespace caffe::kernels::gpu {
namespace {

struct Scratch {
  DeviceMemory memory;
  int64_t bytes = 0;
  int device = -1;
};

Scratch& OwnScratch() {
  static thread_local Scratch scratch;
  return scratch;
}

std::atomic<int64_t> count_of_frees = 0;

}  // namespace

void FreeOnDevice::operator()(void* memory) const {
  ++count_of_frees;
  cudaFree(memory);
}

int64_t CountOfFrees() { return count_of_frees; }

DeviceMemory Allocate(int64_t bytes) {
  void* fresh = nullptr;
  CUDA_CHECK(cudaMalloc(&fresh, bytes));
  return DeviceMemory(fresh);
}

void ReleaseWorkspace() { OwnScratch() = {}; }

void* Workspace(int64_t bytes) {
  int device;
  CUDA_CHECK(cudaGetDevice(&device));
  if (bytes > OwnScratch().bytes || device != OwnScratch().device) {
    ReleaseWorkspace();
    try {
      OwnScratch() = {Allocate(bytes), bytes, device};
    } catch (const Error& error) {
      throw NoWorkspace(error.what());
    }
  }
  return OwnScratch().memory.get();
}

}  // namespace caffe::kernels::gpu
