// Row-major matrix products. OpenBLAS runs on one thread, and our pool splits the work.
#ifndef CAFFE_KERNELS_BLAS_HPP_
#define CAFFE_KERNELS_BLAS_HPP_

#include <cstdint>

namespace caffe::kernels {

template <typename T>
struct Operand {
  const T* data;
  int64_t row_stride;  // as stored
  bool transposed = false;

  Operand From(int64_t row, int64_t col) const {
    return {data + (transposed ? col * row_stride + row : row * row_stride + col), row_stride,
            transposed};
  }
};

// c (m x n) = alpha * a (m x k) * b (k x n) + beta * c, on the calling thread.
template <typename T>
void SerialGemm(int m, int n, int k, T alpha, Operand<T> a, Operand<T> b, T beta, T* c,
                int64_t ldc);

// The same on all threads.
template <typename T>
void Gemm(int m, int n, int k, T alpha, Operand<T> a, Operand<T> b, T beta, T* c, int64_t ldc);

// y (m) = alpha * a (m x k) * x (k) + beta * y.
template <typename T>
void Gemv(int m, int k, T alpha, Operand<T> a, const T* x, T beta, T* y);

template <typename T>
T Dot(int n, const T* x, int x_step, const T* y, int y_step);

template <typename T>
T Asum(int n, const T* x);

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_BLAS_HPP_
