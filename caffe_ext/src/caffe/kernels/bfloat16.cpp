#include "caffe/kernels/bfloat16.hpp"

#include <algorithm>

#ifdef __x86_64__
#include <immintrin.h>
#endif

namespace caffe::kernels {
namespace {

#ifdef __x86_64__
__attribute__((target("avx512f,avx512bf16"))) void SumNatively(int count, const float* a,
                                                               const float* b, float* tile) {
  constexpr int kRows = Avx512::kRows, kVectors = Avx512::kVectors, kLanes = Avx512::kLanes;
  __m512 sums[kRows * kVectors];
#pragma GCC unroll 32
  for (int i = 0; i < kRows * kVectors; ++i) sums[i] = _mm512_setzero_ps();
  for (int p = 0; p < count; ++p, a += kRows, b += kVectors * kLanes) {
#pragma GCC unroll 32
    for (int i = 0; i < kRows * kVectors; ++i) {
      const __m512 left = _mm512_set1_ps(a[i / kVectors]);
      const __m512 right = _mm512_loadu_ps(b + i % kVectors * kLanes);
      sums[i] = _mm512_dpbf16_ps(sums[i], (__m512bh)left, (__m512bh)right);
    }
  }
#pragma GCC unroll 32
  for (int i = 0; i < kRows * kVectors; ++i) _mm512_storeu_ps(tile + i * kLanes, sums[i]);
}
#endif

INLINE float First(float pair) { return BitCast<float>(BitCast<uint32_t>(pair) << 16); }
INLINE float Second(float pair) { return BitCast<float>(BitCast<uint32_t>(pair) & 0xFFFF0000); }

template <typename Set>
void SumPlainly(int count, const float* a, const float* b, float* sums) {
  constexpr int kCols = Set::kVectors * Set::kLanes;
  std::fill_n(sums, Set::kRows * kCols, 0.f);
  for (int p = 0; p < count; ++p, a += Set::kRows, b += kCols) {
    for (int r = 0; r < Set::kRows; ++r) {
      for (int j = 0; j < kCols; ++j) {
        sums[r * kCols + j] += First(a[r]) * First(b[j]) + Second(a[r]) * Second(b[j]);
      }
    }
  }
}

}  // namespace

void SumPairs(Isa isa, int count, const float* a, const float* b, float* sums) {
#ifdef __x86_64__
  if (isa == Isa::kAvx512 && __builtin_cpu_supports("avx512bf16")) {
    return SumNatively(count, a, b, sums);
  }
#endif
  Vectorised(isa, [&](auto set) { SumPlainly<decltype(set)>(count, a, b, sums); });
}

}  // namespace caffe::kernels
