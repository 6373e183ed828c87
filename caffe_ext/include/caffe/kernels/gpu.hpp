// The CUDA twins of the CPU kernels. Every pointer is to device memory. No kernel uses atomics, so
// results are the same from run to run.
#ifndef CAFFE_KERNELS_GPU_HPP_
#define CAFFE_KERNELS_GPU_HPP_

#include "caffe/kernels/conv.hpp"
#include "caffe/kernels/pointwise.hpp"
#include "caffe/kernels/pool.hpp"

namespace caffe::kernels::gpu {

// 256 MB of floats: some 2,700 columns of fc6, which is enough to keep cuBLAS busy.
constexpr int64_t kTileValues = int64_t(1) << 26;

template <typename T>
std::unique_ptr<ConvKernel<T>> GemmConv(const ConvShape& shape, int64_t tile_values = kTileValues);

template <typename T>
void PoolForward(const PoolShape& shape, const T* x, T* y);
template <typename T>
void PoolBackward(const PoolShape& shape, const T* x, const T* dy, T* dx);

// y += shift[c].
template <typename T>
void ShiftChannels(Channels shape, const T* shift, T* y);

// sums[c] += the sum of x over channel c.
template <typename T>
void SumChannels(Channels shape, const T* x, T* sums);

// Scratch memory on the current device, shared by all layers of a thread, valid until the next
// call.
void* Workspace(int64_t bytes);

}  // namespace caffe::kernels::gpu

#endif  // CAFFE_KERNELS_GPU_HPP_
