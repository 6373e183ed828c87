// Marks a function that both the CPU's loops and CUDA's kernels call, and that is not constexpr.
#ifndef CAFFE_KERNELS_EITHER_DEVICE_HPP_
#define CAFFE_KERNELS_EITHER_DEVICE_HPP_

#ifdef __CUDACC__
#define ON_EITHER_DEVICE __host__ __device__
#else
#define ON_EITHER_DEVICE
#endif

#endif  // CAFFE_KERNELS_EITHER_DEVICE_HPP_
