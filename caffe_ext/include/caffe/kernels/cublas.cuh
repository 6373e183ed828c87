// Batches of row-major matrix products on cuBLAS.
#ifndef CAFFE_KERNELS_CUBLAS_CUH_
#define CAFFE_KERNELS_CUBLAS_CUH_

#include "caffe/common.hpp"
#include "caffe/kernels/conv.hpp"

namespace caffe::kernels::gpu {

constexpr int kAligned = 8;  // floats

// Row-major matrices, `step` values apart.
template <typename T>
struct Matrices {
  T* data;
  int64_t row_stride, step = 0;
  cublasOperation_t operation = CUBLAS_OP_N;

  Matrices Transposed() const { return {data, row_stride, step, CUBLAS_OP_T}; }
  template <typename Same, typename = std::enable_if_t<std::is_same_v<Same, T>>>
  operator Matrices<const Same>() const {
    return {data, row_stride, step, operation};
  }
};

// The arrays stay in T; tensor cores round the factors to `precision` as they read them.
template <typename T>
struct Products {
  int batch;
  Precision precision;

  // c (m x n) = alpha * a (m x k) * b (k x n) + beta * c. cuBLAS is column-major, so it gets b * a.
  void operator()(int m, int n, int k, T alpha, Matrices<const T> a, Matrices<const T> b, T beta,
                  Matrices<T> c) const {
    const cudaDataType type = std::is_same_v<T, float> ? CUDA_R_32F : CUDA_R_64F;
    CUBLAS_CHECK(cublasGemmStridedBatchedEx(
        Caffe::cublas_handle(), b.operation, a.operation, n, m, k, &alpha, b.data, type,
        b.row_stride, b.step, a.data, type, a.row_stride, a.step, &beta, c.data, type, c.row_stride,
        c.step, batch, ComputeType(), CUBLAS_GEMM_DEFAULT));
  }

  cublasComputeType_t ComputeType() const {
    if (!std::is_same_v<T, float>) return CUBLAS_COMPUTE_64F;
    if (precision == Precision::kTf32) return CUBLAS_COMPUTE_32F_FAST_TF32;
    return precision == Precision::kBfloat16 ? CUBLAS_COMPUTE_32F_FAST_16BF : CUBLAS_COMPUTE_32F;
  }
};

}  // namespace caffe::kernels::gpu

#endif  // CAFFE_KERNELS_CUBLAS_CUH_
