// Memory for blobs and for the kernels' temporaries.
#ifndef CAFFE_KERNELS_WORKSPACE_HPP_
#define CAFFE_KERNELS_WORKSPACE_HPP_

#include <cstddef>
#include <cstdint>

namespace caffe::kernels {

// Aligned to a cache line, on huge pages if large; null on failure. Release it with free().
void* AllocateAligned(size_t bytes);

// All layers share these buffers, so a net needs the largest layer's workspace, not their sum.
enum class Slot { kInput, kOutput, kWeights, kPerThread, kCount };

// The calling thread's buffer for `slot`; it holds anything, and lasts until the next call.
void* WorkspaceBytes(Slot slot, size_t bytes);

template <typename T>
T* Workspace(Slot slot, int64_t count) {
  return static_cast<T*>(WorkspaceBytes(slot, count * sizeof(T)));
}

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_WORKSPACE_HPP_
