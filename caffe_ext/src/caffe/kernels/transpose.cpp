#include "caffe/kernels/vector.hpp"

#ifdef __x86_64__
#include <immintrin.h>
#endif

namespace caffe::kernels {
namespace {

INLINE void Transpose4x4(const float* in, int64_t in_stride, Float4* out) {
  const auto row = [&](int r) -> Float4 {
    return *reinterpret_cast<const Float4*>(in + r * in_stride);
  };
  const auto low = [](Float4 a, Float4 b) { return Float4{a[0], b[0], a[1], b[1]}; };
  const auto high = [](Float4 a, Float4 b) { return Float4{a[2], b[2], a[3], b[3]}; };
  const Float4 a = low(row(0), row(2)), b = low(row(1), row(3));
  const Float4 c = high(row(0), row(2)), d = high(row(1), row(3));
  out[0] = low(a, b);
  out[1] = high(a, b);
  out[2] = low(c, d);
  out[3] = high(c, d);
}

void TransposeByFours(int rows, int cols, const float* in, int64_t in_stride, float* out,
                      int64_t out_stride, bool accumulate) {
  const auto block = [&](int r, int c) {
    Float4 turned[4];
    Transpose4x4(in + r * in_stride + c, in_stride, turned);
    for (int i = 0; i < 4; ++i) {
      Float4* result = reinterpret_cast<Float4*>(out + (c + i) * out_stride + r);
      *result = accumulate ? *result + turned[i] : turned[i];
    }
  };
  const int whole_rows = rows / 4 * 4, whole_cols = cols / 4 * 4;
  // Four long lines at a time: more would evict each other when their stride is a power of two.
  if (cols > rows) {
    for (int r = 0; r < whole_rows; r += 4) {
      for (int c = 0; c < whole_cols; c += 4) block(r, c);
    }
  } else {
    for (int c = 0; c < whole_cols; c += 4) {
      for (int r = 0; r < whole_rows; r += 4) block(r, c);
    }
  }
  for (int c = 0; c < cols; ++c) {
    for (int r = c < whole_cols ? whole_rows : 0; r < rows; ++r) {
      float& result = out[c * out_stride + r];
      result = in[r * in_stride + c] + (accumulate ? result : 0);
    }
  }
}

#ifdef __x86_64__
// Four perfect shuffles of 16 rows leave them transposed.
__attribute__((target("avx512f"))) void Transpose16x16(const float* in, int64_t in_stride,
                                                       float* out, int64_t out_stride,
                                                       bool accumulate) {
  constexpr int kFloatsAhead = 128;
  const __m512i low = _mm512_setr_epi32(0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
  const __m512i high = _mm512_add_epi32(low, _mm512_set1_epi32(8));
  __m512 rows[16], shuffled[16];
#pragma GCC unroll 16
  for (int r = 0; r < 16; ++r, in += in_stride) {
    rows[r] = _mm512_loadu_ps(in);
    __builtin_prefetch(in + kFloatsAhead, 0, 2);
  }
#pragma GCC unroll 4
  for (int round = 0; round < 4; ++round) {
#pragma GCC unroll 16
    for (int r = 0; r < 16; ++r) {
      shuffled[r] = _mm512_permutex2var_ps(rows[r / 2], r % 2 ? high : low, rows[r / 2 + 8]);
    }
#pragma GCC unroll 16
    for (int r = 0; r < 16; ++r) rows[r] = shuffled[r];
  }
#pragma GCC unroll 16
  for (int r = 0; r < 16; ++r, out += out_stride) {
    _mm512_storeu_ps(out, accumulate ? _mm512_loadu_ps(out) + rows[r] : rows[r]);
  }
}
#endif

}  // namespace

void Transpose(Isa isa, int rows, int cols, const float* in, int64_t in_stride, float* out,
               int64_t out_stride, bool accumulate) {
  int done_rows = 0, done_cols = 0;
#ifdef __x86_64__
  if (isa == Isa::kAvx512 && rows >= 16 && cols >= 16) {
    done_rows = rows / 16 * 16;
    done_cols = cols / 16 * 16;
    for (int r = 0; r < done_rows; r += 16) {
      for (int c = 0; c < done_cols; c += 16) {
        Transpose16x16(in + r * in_stride + c, in_stride, out + c * out_stride + r, out_stride,
                       accumulate);
      }
    }
  }
#endif
  const auto rest = [&](int top, int left, int height) {
    if (height == 0 || left == cols) return;
    TransposeByFours(height, cols - left, in + top * in_stride + left, in_stride,
                     out + left * out_stride + top, out_stride, accumulate);
  };
  rest(0, done_cols, done_rows);
  rest(done_rows, 0, rows - done_rows);
}

}  // namespace caffe::kernels
