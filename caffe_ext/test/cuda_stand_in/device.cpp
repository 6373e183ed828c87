// The stand-in's memory and errors. Tests set ECAFFE_STAND_IN_BYTES, the device's memory, and
// ECAFFE_STAND_IN_OLD_DRIVER.
#include <sys/mman.h>
#include <unistd.h>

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
};

struct Device {
  std::mutex busy;
  std::map<const void*, Block> blocks;
  size_t used = 0;
  // A protection key opens all blocks at once. Without one, each is opened by itself.
  const int key = pkey_alloc(0, PKEY_DISABLE_ACCESS);
};

Device& TheDevice() {
  static Device* device = new Device;  // outlives every blob
  return *device;
}

thread_local cudaError_t last_error = cudaSuccess;
const size_t kPage = sysconf(_SC_PAGESIZE);

size_t TotalBytes() {
  const char* given = std::getenv("ECAFFE_STAND_IN_BYTES");
  return given ? std::atoll(given) : size_t(8) << 30;
}

void SetOpen(bool open) {
  const Device& device = TheDevice();
  if (device.key >= 0) {
    pkey_set(device.key, open ? 0 : PKEY_DISABLE_ACCESS);
    return;
  }
  for (const auto& [_, block] : device.blocks) {
    mprotect(block.pages, block.usable, open ? PROT_READ | PROT_WRITE : PROT_NONE);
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
  device.blocks[*pointer] = {bytes, static_cast<char*>(pages), usable};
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

cudaError_t cudaMallocHost(void** pointer, size_t bytes) { return Give(pointer, malloc(bytes)); }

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
  if (kind == cudaMemcpyHostToDevice && !IsOnDevice(to)) return Fail(cudaErrorInvalidValue);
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
  const char* texts[] = {"no error", "invalid argument", "out of memory",
                         "invalid configuration argument",
                         "CUDA driver version is insufficient for CUDA runtime version"};
  return texts[error];
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t) {
  const auto now = std::chrono::steady_clock::now().time_since_epoch();
  return Give(event, std::chrono::duration<double, std::milli>(now).count());
}
