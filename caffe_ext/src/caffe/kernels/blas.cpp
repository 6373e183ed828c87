#include "caffe/kernels/blas.hpp"

#include <cblas.h>

#include "caffe/kernels/threads.hpp"

namespace caffe::kernels {
namespace {

// This copy of OpenBLAS is ours alone, so NumPy and SciPy keep their threads.
[[maybe_unused]] const bool kSerial = (scipy_openblas_set_num_threads(1), true);

template <typename T, typename Single, typename Double>
constexpr auto For(Single for_float, Double for_double) {
  if constexpr (sizeof(T) == sizeof(float)) {
    return for_float;
  } else {
    return for_double;
  }
}

CBLAS_TRANSPOSE Flag(bool transposed) { return transposed ? CblasTrans : CblasNoTrans; }

}  // namespace

template <typename T>
void SerialGemm(int m, int n, int k, T alpha, Operand<T> a, Operand<T> b, T beta, T* c,
                int64_t ldc) {
  For<T>(scipy_cblas_sgemm, scipy_cblas_dgemm)(CblasRowMajor, Flag(a.transposed),
                                               Flag(b.transposed), m, n, k, alpha, a.data,
                                               a.row_stride, b.data, b.row_stride, beta, c, ldc);
}

template <typename T>
void Gemm(int m, int n, int k, T alpha, Operand<T> a, Operand<T> b, T beta, T* c, int64_t ldc) {
  if (m == 1 && k > 0 && (!a.transposed || a.row_stride == 1)) {  // an InnerProduct on one picture
    return Gemv<T>(n, k, alpha, {b.data, b.row_stride, !b.transposed}, a.data, beta, c);
  }
  // Splitting the longer side leaves the smaller operand as the one that every thread packs.
  constexpr int kUnit = 8;
  const bool by_rows = m > n;
  const int length = by_rows ? m : n;
  ForEachRange(
      DivideUp(length, kUnit), int64_t(by_rows ? n : m) * k, [&](int64_t begin, int64_t end, int) {
        const int64_t first = begin * kUnit, count = std::min<int64_t>(end * kUnit, length) - first;
        if (by_rows) {
          SerialGemm<T>(count, n, k, alpha, a.From(first, 0), b, beta, c + first * ldc, ldc);
        } else {
          SerialGemm<T>(m, count, k, alpha, a, b.From(0, first), beta, c + first, ldc);
        }
      });
}

template <typename T>
void Gemv(int m, int k, T alpha, Operand<T> a, const T* x, T beta, T* y) {
  ForEachRange(m, k / 4, [&](int64_t begin, int64_t end, int) {
    const int count = end - begin;
    For<T>(scipy_cblas_sgemv, scipy_cblas_dgemv)(
        CblasRowMajor, Flag(a.transposed), a.transposed ? k : count, a.transposed ? count : k,
        alpha, a.From(begin, 0).data, a.row_stride, x, 1, beta, y + begin, 1);
  });
}

template <typename T>
T Dot(int n, const T* x, int x_step, const T* y, int y_step) {
  return For<T>(scipy_cblas_sdot, scipy_cblas_ddot)(n, x, x_step, y, y_step);
}

template <typename T>
T Asum(int n, const T* x) {
  return For<T>(scipy_cblas_sasum, scipy_cblas_dasum)(n, x, 1);
}

#define INSTANTIATE(T)                                                                \
  template void SerialGemm(int, int, int, T, Operand<T>, Operand<T>, T, T*, int64_t); \
  template void Gemm(int, int, int, T, Operand<T>, Operand<T>, T, T*, int64_t);       \
  template void Gemv(int, int, T, Operand<T>, const T*, T, T*);                       \
  template T Dot(int, const T*, int, const T*, int);                                  \
  template T Asum(int, const T*)
INSTANTIATE(float);
INSTANTIATE(double);

}  // namespace caffe::kernels
