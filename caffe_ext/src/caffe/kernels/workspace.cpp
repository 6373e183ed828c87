#include "caffe/kernels/workspace.hpp"

#include <sys/mman.h>

#include <cstdlib>
#include <memory>

#include "caffe/util/fatal.hpp"

namespace caffe::kernels {

void* AllocateAligned(size_t bytes) {
  constexpr size_t kHugePage = 2 << 20;
  const bool large = bytes >= 2 * kHugePage;
  void* memory = nullptr;
  if (posix_memalign(&memory, large ? kHugePage : 64, bytes ? bytes : 1) != 0) return nullptr;
#ifdef MADV_HUGEPAGE
  if (large) madvise(memory, bytes, MADV_HUGEPAGE);  // kernels stride across many small pages
#endif
  return memory;
}

void* WorkspaceBytes(Slot slot, size_t bytes) {
  struct Buffer {
    std::unique_ptr<void, void (*)(void*)> memory{nullptr, std::free};
    size_t bytes = 0;
  };
  static thread_local Buffer buffers[int(Slot::kCount)];
  Buffer& buffer = buffers[int(slot)];
#ifdef __SANITIZE_ADDRESS__
  if (bytes < buffer.bytes) buffer = Buffer();  // a larger buffer would hide an overrun
#endif
  if (bytes > buffer.bytes) {
    buffer = Buffer();
    buffer.memory.reset(AllocateAligned(bytes));
    CHECK(buffer.memory) << "Out of memory for a workspace of " << bytes << " bytes.";
    buffer.bytes = bytes;
  }
  return buffer.memory.get();
}

}  // namespace caffe::kernels
