// The BLAS and vector functions that Caffe's math_functions.cpp calls, on our one thread pool.
// Caffe always passes row-major matrices and, where it matters for speed, unit increments.
#ifndef CAFFE_UTIL_PARALLEL_MATH_HPP_
#define CAFFE_UTIL_PARALLEL_MATH_HPP_

#include <cmath>

#include "caffe/kernels/blas.hpp"
#include "caffe/kernels/threads.hpp"

enum CBLAS_ORDER { CblasRowMajor };
enum CBLAS_TRANSPOSE { CblasNoTrans, CblasTrans };

#define CAFFE_EACH(name, operation, ...)                              \
  inline void name(int n, __VA_ARGS__) {                              \
    caffe::kernels::ForEachElement(n, [=](int64_t i) { operation; }); \
  }

#define CAFFE_DEFINE_MATH(p, T)                                                                   \
  CAFFE_EACH(v##p##Sqr, y[i] = a[i] * a[i], const T* a, T* y)                                     \
  CAFFE_EACH(v##p##Sqrt, y[i] = std::sqrt(a[i]), const T* a, T* y)                                \
  CAFFE_EACH(v##p##Exp, y[i] = std::exp(a[i]), const T* a, T* y)                                  \
  CAFFE_EACH(v##p##Ln, y[i] = std::log(a[i]), const T* a, T* y)                                   \
  CAFFE_EACH(v##p##Abs, y[i] = std::abs(a[i]), const T* a, T* y)                                  \
  CAFFE_EACH(v##p##Powx, y[i] = std::pow(a[i], b), const T* a, T b, T* y)                         \
  CAFFE_EACH(v##p##Add, y[i] = a[i] + b[i], const T* a, const T* b, T* y)                         \
  CAFFE_EACH(v##p##Sub, y[i] = a[i] - b[i], const T* a, const T* b, T* y)                         \
  CAFFE_EACH(v##p##Mul, y[i] = a[i] * b[i], const T* a, const T* b, T* y)                         \
  CAFFE_EACH(v##p##Div, y[i] = a[i] / b[i], const T* a, const T* b, T* y)                         \
  CAFFE_EACH(cblas_##p##copy, y[i] = x[i], const T* x, int, T* y, int)                            \
  CAFFE_EACH(cblas_##p##scal, x[i] = a == 0 ? 0 : a * x[i], T a, T * x, int)                      \
  CAFFE_EACH(cblas_##p##axpy, y[i] += a * x[i], T a, const T* x, int, T* y, int)                  \
  CAFFE_EACH(cblas_##p##axpby, y[i] = a * x[i] + (b == 0 ? 0 : b * y[i]), T a, const T* x, int,   \
             T b, T* y, int)                                                                      \
  inline T cblas_##p##asum(int n, const T* x, int) { return caffe::kernels::Asum(n, x); }         \
  inline T cblas_##p##dot(int n, const T* x, int x_step, const T* y, int y_step) {                \
    return caffe::kernels::Dot(n, x, x_step, y, y_step);                                          \
  }                                                                                               \
  inline void cblas_##p##gemv(CBLAS_ORDER, CBLAS_TRANSPOSE ta, int m, int n, T alpha, const T* a, \
                              int lda, const T* x, int, T beta, T* y, int) {                      \
    caffe::kernels::Gemv<T>(ta ? n : m, ta ? m : n, alpha, {a, lda, ta == CblasTrans}, x, beta,   \
                            y);                                                                   \
  }                                                                                               \
  inline void cblas_##p##gemm(CBLAS_ORDER, CBLAS_TRANSPOSE ta, CBLAS_TRANSPOSE tb, int m, int n,  \
                              int k, T alpha, const T* a, int lda, const T* b, int ldb, T beta,   \
                              T* c, int ldc) {                                                    \
    caffe::kernels::Gemm<T>(m, n, k, alpha, {a, lda, ta == CblasTrans},                           \
                            {b, ldb, tb == CblasTrans}, beta, c, ldc);                            \
  }

CAFFE_DEFINE_MATH(s, float)
CAFFE_DEFINE_MATH(d, double)

#undef CAFFE_DEFINE_MATH
#undef CAFFE_EACH

#endif  // CAFFE_UTIL_PARALLEL_MATH_HPP_
