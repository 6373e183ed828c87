// The calls of cuDNN that we make, on the CPU's kernels. They check sizes and pointers as cuDNN's
// documentation says. Algorithm 0 is not repeatable, and gives NaN. As in cuDNN, the order of the
// others depends on the shape.
#pragma once

#include "caffe/kernels/conv.hpp"
#include "cuda_runtime.h"

#define CUDNN_MAJOR 9
#define CUDNN_FUNCTION(name) (&name)

enum cudnnStatus_t { CUDNN_STATUS_SUCCESS, CUDNN_STATUS_BAD_PARAM };
enum { CUDNN_TENSOR_NCHW, CUDNN_DATA_FLOAT, CUDNN_CROSS_CORRELATION };
enum cudnnMathType_t {
  CUDNN_DEFAULT_MATH,
  CUDNN_TENSOR_OP_MATH,
  CUDNN_TENSOR_OP_MATH_ALLOW_CONVERSION,
  CUDNN_FMA_MATH,
};
enum { CUDNN_NON_DETERMINISTIC, CUDNN_DETERMINISTIC };

using cudnnHandle_t = cudaStream_t*;

namespace stand_in {

constexpr size_t kCudnnWorkspace = 4096;

struct Tensor {
  int n, c, h, w;
};
struct Convolution {
  int pads[2], strides[2], dilations[2], groups = 1;
};
struct Algorithm {
  int algo;
  cudnnStatus_t status;
  size_t memory;
  int determinism;
  cudnnMathType_t mathType;
};

template <typename T>
cudnnStatus_t Create(T** made) {
  *made = new T();
  return CUDNN_STATUS_SUCCESS;
}
template <typename T>
cudnnStatus_t Destroy(T* made) {
  delete made;
  return CUDNN_STATUS_SUCCESS;
}
inline cudnnStatus_t SetTensor(Tensor* tensor, int, int, int n, int c, int h, int w) {
  *tensor = {n, c, h, w};
  return CUDNN_STATUS_SUCCESS;
}
inline cudnnStatus_t List(cudnnHandle_t, Tensor*, Tensor* second, Convolution*, Tensor* last, int,
                          int* count, Algorithm* found) {
  const auto add = [&](int algorithm, int determinism, cudnnMathType_t math) {
    found[(*count)++] = {algorithm, CUDNN_STATUS_SUCCESS, kCudnnWorkspace, determinism, math};
  };
  const int parity = (second->w + last->w) % 2;
  *count = 0;
  add(0, CUDNN_NON_DETERMINISTIC, CUDNN_DEFAULT_MATH);
  add(0, CUDNN_DETERMINISTIC, CUDNN_TENSOR_OP_MATH_ALLOW_CONVERSION);
  add(1 + parity, CUDNN_DETERMINISTIC, CUDNN_TENSOR_OP_MATH);
  add(2 - parity, CUDNN_DETERMINISTIC, CUDNN_TENSOR_OP_MATH);
  return CUDNN_STATUS_SUCCESS;
}
inline cudnnStatus_t Bytes(cudnnHandle_t, Tensor*, Tensor*, Convolution*, Tensor*, int,
                           size_t* bytes) {
  *bytes = kCudnnWorkspace;
  return CUDNN_STATUS_SUCCESS;
}

// result = alpha * what pass(kernel, sums) gives + beta * result.
template <typename Pass>
cudnnStatus_t Convolve(Tensor x, Tensor w, Tensor y, Convolution conv, int algorithm,
                       void* workspace, size_t bytes, float alpha, float beta, Tensor size,
                       float* result, Pass pass) {
  const OnDevice device;
  const caffe::kernels::ConvShape s{
      {{x.h, y.h, w.h, conv.strides[0], conv.pads[0], conv.dilations[0]},
       {x.w, y.w, w.w, conv.strides[1], conv.pads[1], conv.dilations[1]}},
      x.n,
      conv.groups,
      w.c,
      w.n / conv.groups};
  bool fits = x.n == y.n && x.c == w.c * conv.groups && y.c == w.n && IsOnDevice(result) &&
              bytes >= kCudnnWorkspace && IsOnDevice(workspace);
  for (const auto& a : {s.rows, s.cols}) {
    fits &= a.out == 1 + (a.in + 2 * a.pad - ((a.kernel - 1) * a.est + 1)) / a.stride;
  }
  if (!fits) return CUDNN_STATUS_BAD_PARAM;
  std::vector<float> sums(size_t(size.n) * size.c * size.h * size.w);
  const int threads = caffe::kernels::Threads();
  caffe::kernels::SetThreads(1);  // only this thread is the device
  pass(*caffe::kernels::GemmConv<float>(s), sums.data());
  caffe::kernels::SetThreads(threads);
  for (size_t i = 0; i < sums.size(); ++i) {
    result[i] = algorithm == 0 ? NAN : alpha * sums[i] + (beta ? beta * result[i] : 0);
  }
  return CUDNN_STATUS_SUCCESS;
}

}  // namespace stand_in

using cudnnTensorDescriptor_t = stand_in::Tensor*;
using cudnnFilterDescriptor_t = stand_in::Tensor*;
using cudnnConvolutionDescriptor_t = stand_in::Convolution*;

#define FOR_A_PASS(short_name, name)                                     \
  using cudnnConvolution##short_name##Algo_t = int;                      \
  using cudnnConvolution##short_name##AlgoPerf_t = stand_in::Algorithm;  \
  inline auto& cudnnGetConvolution##name##Algorithm_v7 = stand_in::List; \
  inline auto& cudnnGetConvolution##name##WorkspaceSize = stand_in::Bytes
FOR_A_PASS(Fwd, Forward);
FOR_A_PASS(BwdData, BackwardData);
FOR_A_PASS(BwdFilter, BackwardFilter);
#undef FOR_A_PASS

inline auto& cudnnCreate = stand_in::Create<cudaStream_t>;
inline auto& cudnnCreateTensorDescriptor = stand_in::Create<stand_in::Tensor>;
inline auto& cudnnCreateFilterDescriptor = stand_in::Create<stand_in::Tensor>;
inline auto& cudnnCreateConvolutionDescriptor = stand_in::Create<stand_in::Convolution>;
inline auto& cudnnDestroyTensorDescriptor = stand_in::Destroy<stand_in::Tensor>;
inline auto& cudnnDestroyFilterDescriptor = stand_in::Destroy<stand_in::Tensor>;
inline auto& cudnnDestroyConvolutionDescriptor = stand_in::Destroy<stand_in::Convolution>;
inline auto& cudnnSetTensor4dDescriptor = stand_in::SetTensor;
inline auto& cudnnSetFilter4dDescriptor = stand_in::SetTensor;

inline size_t cudnnGetVersion() { return 90000; }
inline size_t cudnnGetCudartVersion() { return CUDART_VERSION; }
inline const char* cudnnGetErrorString(cudnnStatus_t) { return "CUDNN_STATUS_BAD_PARAM"; }
inline cudnnStatus_t cudnnSetStream(cudnnHandle_t handle, cudaStream_t stream) {
  *handle = stream;
  return CUDNN_STATUS_SUCCESS;
}
inline cudnnStatus_t cudnnSetConvolutionMathType(stand_in::Convolution*, int) {
  return CUDNN_STATUS_SUCCESS;
}
inline cudnnStatus_t cudnnSetConvolutionGroupCount(stand_in::Convolution* conv, int groups) {
  conv->groups = groups;
  return CUDNN_STATUS_SUCCESS;
}
inline cudnnStatus_t cudnnSetConvolution2dDescriptor(stand_in::Convolution* conv, int pad_h,
                                                     int pad_w, int u, int v, int dilation_h,
                                                     int dilation_w, int, int) {
  *conv = {{pad_h, pad_w}, {u, v}, {dilation_h, dilation_w}};
  return CUDNN_STATUS_SUCCESS;
}

inline cudnnStatus_t cudnnConvolutionForward(cudnnHandle_t handle, const float* alpha,
                                             stand_in::Tensor* of_x, const float* x,
                                             stand_in::Tensor* of_w, const float* w,
                                             stand_in::Convolution* conv, int algorithm,
                                             void* workspace, size_t bytes, const float* beta,
                                             stand_in::Tensor* of_y, float* y) {
  const auto pass = [=](auto& kernel, float* sums) { kernel.Forward(x, w, nullptr, sums); };
  return stand_in::Queue(
      *handle, std::bind(stand_in::Convolve<decltype(pass)>, *of_x, *of_w, *of_y, *conv, algorithm,
                         workspace, bytes, *alpha, *beta, *of_y, y, pass));
}
inline cudnnStatus_t cudnnConvolutionBackwardData(cudnnHandle_t handle, const float* alpha,
                                                  stand_in::Tensor* of_w, const float* w,
                                                  stand_in::Tensor* of_y, const float* dy,
                                                  stand_in::Convolution* conv, int algorithm,
                                                  void* workspace, size_t bytes, const float* beta,
                                                  stand_in::Tensor* of_x, float* dx) {
  const auto pass = [=](auto& kernel, float* sums) { kernel.BackwardData(dy, w, sums); };
  return stand_in::Queue(
      *handle, std::bind(stand_in::Convolve<decltype(pass)>, *of_x, *of_w, *of_y, *conv, algorithm,
                         workspace, bytes, *alpha, *beta, *of_x, dx, pass));
}
inline cudnnStatus_t cudnnConvolutionBackwardFilter(
    cudnnHandle_t, const float* alpha, stand_in::Tensor* of_x, const float* x,
    stand_in::Tensor* of_y, const float* dy, stand_in::Convolution* conv, int algorithm,
    void* workspace, size_t bytes, const float* beta, stand_in::Tensor* of_w, float* dw) {
  return Convolve(*of_x, *of_w, *of_y, *conv, algorithm, workspace, bytes, *alpha, *beta, *of_w, dw,
                  [=](auto& kernel, float* sums) { kernel.BackwardWeights(x, dy, sums); });
}
