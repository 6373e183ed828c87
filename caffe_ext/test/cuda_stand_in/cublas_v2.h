#pragma once

#include <vector>

#include "caffe/kernels/blas.hpp"
#include "cuda_runtime.h"

using cublasHandle_t = cudaStream_t*;
enum cublasOperation_t { CUBLAS_OP_N, CUBLAS_OP_T };
enum cublasStatus_t {
  CUBLAS_STATUS_SUCCESS,
  CUBLAS_STATUS_NOT_INITIALIZED,
  CUBLAS_STATUS_ALLOC_FAILED,
  CUBLAS_STATUS_INVALID_VALUE,
  CUBLAS_STATUS_ARCH_MISMATCH,
  CUBLAS_STATUS_MAPPING_ERROR,
  CUBLAS_STATUS_EXECUTION_FAILED,
  CUBLAS_STATUS_INTERNAL_ERROR,
};

inline cublasStatus_t cublasCreate(cublasHandle_t* handle) {
  *handle = new cudaStream_t();
  return CUBLAS_STATUS_SUCCESS;
}
inline cublasStatus_t cublasDestroy(cublasHandle_t handle) {
  delete handle;
  return CUBLAS_STATUS_SUCCESS;
}
inline cublasStatus_t cublasSetStream(cublasHandle_t handle, cudaStream_t stream) {
  *handle = stream;
  return CUBLAS_STATUS_SUCCESS;
}
inline cublasStatus_t cublasGetStream(cublasHandle_t handle, cudaStream_t* stream) {
  *stream = *handle;
  return CUBLAS_STATUS_SUCCESS;
}

namespace stand_in {

template <typename Work, typename... Pointers>
cublasStatus_t WithArrays(cublasHandle_t handle, Work work, Pointers... arrays) {
  return Queue(*handle, [=] {
    const OnDevice device;
    if (!(IsOnDevice(arrays) && ...)) return CUBLAS_STATUS_INVALID_VALUE;
    work();
    return CUBLAS_STATUS_SUCCESS;
  });
}

// Column-major, with cuBLAS's own checks of the leading dimensions.
template <typename T>
cublasStatus_t Gemms(cublasHandle_t handle, cublasOperation_t op_a, cublasOperation_t op_b, int m,
                     int n, int k, const T* alpha, const T* a, int lda, long long step_a,
                     const T* b, int ldb, long long step_b, const T* beta, T* c, int ldc,
                     long long step_c, int batch) {
  if (lda < (op_a ? k : m) || ldb < (op_b ? n : k) || ldc < m) return CUBLAS_STATUS_INVALID_VALUE;
  const T scale = *alpha, kept = *beta;  // on the host
  const auto multiply = [=] {
    for (int i = 0; i < batch; ++i) {
      caffe::kernels::SerialGemm<T>(n, m, k, scale, {b + i * step_b, ldb, op_b == CUBLAS_OP_T},
                                    {a + i * step_a, lda, op_a == CUBLAS_OP_T}, kept,
                                    c + i * step_c, ldc);
    }
  };
  return WithArrays(handle, multiply, a, b, c);
}

template <typename T>
cublasStatus_t Gemm(cublasHandle_t handle, cublasOperation_t op_a, cublasOperation_t op_b, int m,
                    int n, int k, const T* alpha, const T* a, int lda, const T* b, int ldb,
                    const T* beta, T* c, int ldc) {
  return Gemms(handle, op_a, op_b, m, n, k, alpha, a, lda, 0, b, ldb, 0, beta, c, ldc, 0, 1);
}

// Caffe's vectors have no gaps, so their steps are not read.
template <typename T>
cublasStatus_t Gemv(cublasHandle_t handle, cublasOperation_t op, int m, int n, const T* alpha,
                    const T* a, int lda, const T* x, int, const T* beta, T* y, int) {
  if (op == CUBLAS_OP_T) std::swap(m, n);
  return Gemm(handle, op, CUBLAS_OP_N, m, 1, n, alpha, a, lda, x, n, beta, y, m);
}

template <typename Work, typename... Pointers>
cublasStatus_t ForEach(cublasHandle_t handle, int count, Work work, Pointers... arrays) {
  const auto all = [=] {
    for (int i = 0; i < count; ++i) work(i);
  };
  return WithArrays(handle, all, arrays...);
}

// The result goes to the host, which cannot wait for a graph.
template <typename T, typename Term, typename... Pointers>
cublasStatus_t Sum(cublasHandle_t handle, int count, T* result, Term term, Pointers... arrays) {
  if (IsCapturing(*handle)) return CUBLAS_STATUS_EXECUTION_FAILED;
  double sum = 0;
  const cublasStatus_t status = ForEach(handle, count, [&](int i) { sum += term(i); }, arrays...);
  *result = sum;
  return status;
}

template <typename T>
cublasStatus_t Axpy(cublasHandle_t handle, int n, const T* alpha, const T* x, int, T* y, int) {
  return ForEach(handle, n, [=, a = *alpha](int i) { y[i] += a * x[i]; }, x, y);
}
template <typename T>
cublasStatus_t Scal(cublasHandle_t handle, int n, const T* alpha, T* x, int) {
  return ForEach(handle, n, [=, a = *alpha](int i) { x[i] *= a; }, x);
}
template <typename T>
cublasStatus_t Copy(cublasHandle_t handle, int n, const T* x, int, T* y, int) {
  return ForEach(handle, n, [=](int i) { y[i] = x[i]; }, x, y);
}
template <typename T>
cublasStatus_t Dot(cublasHandle_t handle, int n, const T* x, int, const T* y, int, T* result) {
  return Sum(handle, n, result, [=](int i) { return x[i] * y[i]; }, x, y);
}
template <typename T>
cublasStatus_t Asum(cublasHandle_t handle, int n, const T* x, int, T* result) {
  return Sum(handle, n, result, [=](int i) { return std::abs(x[i]); }, x);
}

// A copy of some matrices, with the mantissa bits that a tensor core keeps.
inline std::vector<float> Rounded(const void* values, long long count, int kept_bits) {
  std::vector<float> copy(count);
  const unsigned unit = 1u << (23 - kept_bits);
  for (long long i = 0; i < count; ++i) {
    const unsigned bits = static_cast<const unsigned*>(values)[i];
    const bool is_nan = (bits & 0x7fffffff) > 0x7f800000;
    copy[i] = __builtin_bit_cast(float, is_nan ? bits : (bits + unit / 2) & ~(unit - 1));
  }
  return copy;
}

}  // namespace stand_in

enum cudaDataType { CUDA_R_32F, CUDA_R_64F };
enum cublasGemmAlgo_t { CUBLAS_GEMM_DEFAULT };
enum cublasComputeType_t {
  CUBLAS_COMPUTE_32F,
  CUBLAS_COMPUTE_64F,
  CUBLAS_COMPUTE_32F_FAST_TF32,
  CUBLAS_COMPUTE_32F_FAST_16BF,
};

template <typename T>
cublasStatus_t cublasGemmStridedBatchedEx(cublasHandle_t handle, cublasOperation_t op_a,
                                          cublasOperation_t op_b, int m, int n, int k,
                                          const T* alpha, const T* a, cudaDataType, int lda,
                                          long long step_a, const T* b, cudaDataType, int ldb,
                                          long long step_b, const T* beta, T* c, cudaDataType,
                                          int ldc, long long step_c, int batch,
                                          cublasComputeType_t type, cublasGemmAlgo_t) {
  if constexpr (std::is_same_v<T, float>) {
    if (type != CUBLAS_COMPUTE_32F) {
      const int bits = type == CUBLAS_COMPUTE_32F_FAST_TF32 ? 10 : 7;
      const auto extent = [](bool transposed, int rows, int cols, long long stride) {
        return transposed ? (rows - 1) * stride + cols : (cols - 1) * stride + rows;
      };
      const auto multiply = [=, scale = *alpha, kept = *beta] {
        for (int i = 0; i < batch; ++i) {
          const auto of_a = stand_in::Rounded(a + i * step_a, extent(op_a, m, k, lda), bits);
          const auto of_b = stand_in::Rounded(b + i * step_b, extent(op_b, k, n, ldb), bits);
          caffe::kernels::SerialGemm<T>(n, m, k, scale, {of_b.data(), ldb, op_b == CUBLAS_OP_T},
                                        {of_a.data(), lda, op_a == CUBLAS_OP_T}, kept,
                                        c + i * step_c, ldc);
        }
      };
      return stand_in::WithArrays(handle, multiply, a, b, c);
    }
  }
  return stand_in::Gemms(handle, op_a, op_b, m, n, k, alpha, a, lda, step_a, b, ldb, step_b, beta,
                         c, ldc, step_c, batch);
}

#define BOTH_TYPES(name, function)                          \
  constexpr auto cublasS##name = stand_in::function<float>; \
  constexpr auto cublasD##name = stand_in::function<double>
BOTH_TYPES(asum, Asum);
BOTH_TYPES(axpy, Axpy);
BOTH_TYPES(copy, Copy);
BOTH_TYPES(dot, Dot);
BOTH_TYPES(gemm, Gemm);
BOTH_TYPES(gemv, Gemv);
BOTH_TYPES(scal, Scal);
#undef BOTH_TYPES
