// The stand-in's memory and errors. Tests set ECAFFE_STAND_IN_BYTES, the device's memory, and
// ECAFFE_STAND_IN_OLD_DRIVER.
#include <signal.h>
#include <sys/mman.h>
#include <unistd.h>

#include <atomic>
#include <chrono>
#include <cstdlib>
#include <cstring>
#include <map>
#include <mutex>
#include <utility>

#include "cuda_runtime.h"

namespace stand_in {
namespace {

// A block ends where a page that no one may touch begins, so that an overrun crashes.
struct Block {
  size_t bytes;
  char* pages;
  size_t usable;
  std::atomic<bool> is_open = false;
  int times_closed = 0;
  Block* opened_before = nullptr;
};

struct Device {
  std::mutex busy;
  std::map<const void*, Block> blocks;
  size_t used = 0;
  // A protection key opens all blocks at once. Without one, a call opens each block as it first
  // touches it: to open them all for every call would take hours.
  const int key = pkey_alloc(0, PKEY_DISABLE_ACCESS);
  std::atomic<Block*> last_opened = nullptr;
  struct sigaction hosts_handler;
};

Device& TheDevice() {
  static Device* device = new Device;  // outlives every blob
  return *device;
}

thread_local cudaError_t last_error = cudaSuccess;
const size_t kPage = sysconf(_SC_PAGESIZE);
// Without a protection key, a block stays open after so many calls. A gradient check repeats the
// same few calls thousands of times, and would spend most of its time on page faults.
constexpr int kMostClosings = 200;

size_t TotalBytes() {
  const char* given = std::getenv("ECAFFE_STAND_IN_BYTES");
  return given ? std::atoll(given) : size_t(8) << 30;
}

Block* BlockHolding(const char* address) {
  auto& blocks = TheDevice().blocks;
  const auto holds = [&](const Block& block) {
    return block.pages <= address && address < block.pages + block.usable;
  };
  auto found = blocks.upper_bound(address);
  if (found != blocks.end() && holds(found->second)) return &found->second;
  return found != blocks.begin() && holds((--found)->second) ? &found->second : nullptr;
}

void OpenTouchedBlock(int, siginfo_t* fault, void*) {
  Device& device = TheDevice();
  Block* block = BlockHolding(static_cast<char*>(fault->si_addr));
  if (!block || mprotect(block->pages, block->usable, PROT_READ | PROT_WRITE) != 0) {
    sigaction(SIGSEGV, &device.hosts_handler, nullptr);  // which gets the same fault next
  } else if (!block->is_open.exchange(true)) {
    block->opened_before = device.last_opened.exchange(block);
  }
}

void SetOpen(bool open) {
  Device& device = TheDevice();
  if (device.key >= 0) {
    pkey_set(device.key, open ? 0 : PKEY_DISABLE_ACCESS);
  } else if (open) {
    struct sigaction handler = {};
    handler.sa_sigaction = OpenTouchedBlock;
    handler.sa_flags = SA_SIGINFO;
    sigaction(SIGSEGV, &handler, &device.hosts_handler);
  } else {
    for (Block* block = device.last_opened.exchange(nullptr); block; block = block->opened_before) {
      if (++block->times_closed > kMostClosings) continue;
      mprotect(block->pages, block->usable, PROT_NONE);
      block->is_open = false;
    }
    sigaction(SIGSEGV, &device.hosts_handler, nullptr);
  }
}

}  // namespace

OnDevice::OnDevice() {
  TheDevice().busy.lock();
  SetOpen(true);
}

OnDevice::~OnDevice() {
  SetOpen(false);
  TheDevice().busy.unlock();
}

bool IsOnDevice(const void* pointer) {
  auto block = TheDevice().blocks.upper_bound(pointer);
  if (block-- == TheDevice().blocks.begin()) return false;
  return pointer <= static_cast<const char*>(block->first) + block->second.bytes;
}

cudaError_t Fail(cudaError_t error) { return last_error = error; }

}  // namespace stand_in

using namespace stand_in;

cudaError_t cudaMalloc(void** pointer, size_t bytes) {
  const OnDevice opened;
  Device& device = TheDevice();
  if (device.used + bytes > TotalBytes()) return Fail(cudaErrorMemoryAllocation);
  const size_t aligned = (bytes + 7) / 8 * 8, usable = (aligned / kPage + 1) * kPage;
  void* pages = mmap(nullptr, usable + kPage, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (pages == MAP_FAILED) return Fail(cudaErrorMemoryAllocation);
  pkey_mprotect(pages, usable, PROT_READ | PROT_WRITE, device.key);
  *pointer = memset(static_cast<char*>(pages) + usable - aligned, 0xff, bytes);
  if (device.key < 0) mprotect(pages, usable, PROT_NONE);
  Block& block = device.blocks[*pointer];
  block.bytes = bytes;
  block.pages = static_cast<char*>(pages);
  block.usable = usable;
  device.used += bytes;
  return cudaSuccess;
}

cudaError_t cudaFree(void* pointer) {
  const OnDevice opened;
  const auto block = TheDevice().blocks.extract(pointer);
  if (!block) return pointer ? Fail(cudaErrorInvalidValue) : cudaSuccess;
  munmap(block.mapped().pages, block.mapped().usable + kPage);
  TheDevice().used -= block.mapped().bytes;
  return cudaSuccess;
}

// On a real device it costs as much as copying a megabyte, so a small one is a fault.
cudaError_t cudaMallocHost(void** pointer, size_t bytes) {
  return bytes < 1 << 16 ? Fail(cudaErrorInvalidValue) : Give(pointer, malloc(bytes));
}

cudaError_t cudaFreeHost(void* pointer) {
  free(pointer);
  return cudaSuccess;
}

cudaError_t cudaMemset(void* to, int value, size_t bytes) {
  const OnDevice opened;
  if (!IsOnDevice(to)) return Fail(cudaErrorInvalidValue);
  memset(to, value, bytes);
  return cudaSuccess;
}

cudaError_t cudaMemcpy(void* to, const void* from, size_t bytes, cudaMemcpyKind kind) {
  const OnDevice opened;
  if (kind != cudaMemcpyDefault && !IsOnDevice(to)) return Fail(cudaErrorInvalidValue);
  if (kind == cudaMemcpyDeviceToDevice && !IsOnDevice(from)) return Fail(cudaErrorInvalidValue);
  memmove(to, from, bytes);
  return cudaSuccess;
}

cudaError_t cudaMemGetInfo(size_t* free, size_t* total) {
  *total = TotalBytes();
  return Give(free, *total - std::min(TheDevice().used, *total));
}

cudaError_t cudaGetDeviceCount(int* count) {
  if (std::getenv("ECAFFE_STAND_IN_OLD_DRIVER")) return Fail(cudaErrorInsufficientDriver);
  return Give(count, 1);
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int) {
  return Give(properties, cudaDeviceProp{"stand-in", TotalBytes(), 8});
}

cudaError_t cudaGetLastError() { return std::exchange(last_error, cudaSuccess); }

const char* cudaGetErrorString(cudaError_t error) {
  const char* texts[] = {"no error",
                         "invalid argument",
                         "out of memory",
                         "invalid configuration argument",
                         "CUDA driver version is insufficient for CUDA runtime version",
                         "operation not permitted when stream is capturing"};
  return texts[error];
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t) {
  const auto now = std::chrono::steady_clock::now().time_since_epoch();
  return Give(event, std::chrono::duration<double, std::milli>(now).count());
}
