#pragma once

#include "cuda_runtime.h"

using cublasHandle_t = void*;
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

inline cublasStatus_t cublasCreate(cublasHandle_t*) { return CUBLAS_STATUS_SUCCESS; }
cublasStatus_t cublasDestroy(cublasHandle_t);

// Column-major, with cuBLAS's own checks of the leading dimensions.
template <typename T>
cublasStatus_t StandInGemm(cublasHandle_t, cublasOperation_t op_a, cublasOperation_t op_b, int m,
                           int n, int k, const T* alpha, const T* a, int lda, long long step_a,
                           const T* b, int ldb, long long step_b, const T* beta, T* c, int ldc,
                           long long step_c, int batch) {
  if (lda < (op_a ? k : m) || ldb < (op_b ? n : k) || ldc < m || !IsOnDevice(a) || !IsOnDevice(b) ||
      !IsOnDevice(c)) {
    return CUBLAS_STATUS_INVALID_VALUE;
  }
  for (; batch > 0; --batch, a += step_a, b += step_b, c += step_c) {
    for (long j = 0; j < n; ++j) {
      for (long i = 0; i < m; ++i) {
        T sum = 0;
        for (long l = 0; l < k; ++l) {
          sum += a[op_a ? l + i * lda : i + l * lda] * b[op_b ? j + l * ldb : l + j * ldb];
        }
        c[i + j * ldc] = *alpha * sum + (*beta == 0 ? 0 : *beta * c[i + j * ldc]);
      }
    }
  }
  return CUBLAS_STATUS_SUCCESS;
}

constexpr auto cublasSgemmStridedBatched = StandInGemm<float>;
constexpr auto cublasDgemmStridedBatched = StandInGemm<double>;
