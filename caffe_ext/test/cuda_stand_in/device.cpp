// The stand-in's memory, and the little that the tests need of Caffe's other files.
#include <cstring>
#include <map>
#include <numeric>

#include "caffe/layers/deconv_layer.hpp"

static auto& device_blocks = *new std::map<const void*, size_t>;  // outlives every blob

bool IsOnDevice(const void* pointer) {
  auto block = device_blocks.upper_bound(pointer);
  if (block-- == device_blocks.begin()) return false;
  return pointer < static_cast<const char*>(block->first) + block->second;
}

cudaError_t cudaMalloc(void** pointer, size_t bytes) {
  device_blocks[*pointer = memset(malloc(bytes), 0xff, bytes)] = bytes;
  return cudaSuccess;
}
cudaError_t cudaFree(void* pointer) {
  if (!device_blocks.erase(pointer)) return cudaErrorInvalidValue;
  return cudaFreeHost(pointer);
}
cudaError_t cudaMallocHost(void** pointer, size_t bytes) {
  *pointer = malloc(bytes);
  return cudaSuccess;
}
cudaError_t cudaFreeHost(void* pointer) {
  free(pointer);
  return cudaSuccess;
}
cudaError_t cudaMemset(void* to, int value, size_t bytes) {
  return IsOnDevice(memset(to, value, bytes)) ? cudaSuccess : cudaErrorInvalidValue;
}
cudaError_t cudaMemcpy(void* to, const void* from, size_t bytes, cudaMemcpyKind) {
  memcpy(to, from, bytes);
  return cudaSuccess;
}
cudaError_t cudaGetDevice(int* device) {
  *device = 0;
  return cudaSuccess;
}
cudaError_t cudaGetLastError() { return cudaSuccess; }
const char* cudaGetErrorString(cudaError_t) { return "not device memory, or a bad launch"; }

namespace caffe {

void caffe_gpu_memcpy(size_t bytes, const void* from, void* to) { memcpy(to, from, bytes); }

template <typename Dtype>
void caffe_gpu_dot(int n, const Dtype* x, const Dtype* y, Dtype* out) {
  *out = std::inner_product(x, x + n, y, Dtype(0));
}
template void caffe_gpu_dot(int, const float*, const float*, float*);
template void caffe_gpu_dot(int, const double*, const double*, double*);

REGISTER_LAYER_CLASS(Deconvolution);

}  // namespace caffe
