#include "caffe/kernels/vector.hpp"

#include <algorithm>

namespace caffe::kernels {
namespace {

// As many rows of one pack as the instruction set's tile of sums has room for.
template <typename Set>
constexpr int kMostRows = std::min(Set::kRows * Set::kVectors * Set::kLanes / kPack, 14);

// Mix for a matrix whose kRows results all stay in registers.
template <typename Set, int kRows>
INLINE void MixRows(Coefficients matrix, const float* in, int64_t in_stride, float* out,
                    int64_t out_stride, bool accumulate) {
  using Vector = typename Set::Vector;
  constexpr int kParts = kPack * sizeof(float) / sizeof(Vector);
  Vector sums[kRows * kParts];
#pragma GCC unroll 16
  for (int i = 0; i < kRows * kParts; ++i) sums[i] = Vector{};
#pragma GCC unroll 4
  for (int c = 0; c < matrix.cols; ++c) {
    const Vector* term = reinterpret_cast<const Vector*>(in + c * in_stride);
#pragma GCC unroll 16
    for (int i = 0; i < kRows * kParts; ++i) {
      sums[i] += matrix.data[i / kParts * matrix.row_stride + c] * term[i % kParts];
    }
  }
#pragma GCC unroll 16
  for (int i = 0; i < kRows * kParts; ++i) {
    Vector* result = reinterpret_cast<Vector*>(out + i / kParts * out_stride) + i % kParts;
    *result = accumulate ? *result + sums[i] : sums[i];
  }
}

template <typename Set, int kRows = kMostRows<Set>>
INLINE void MixItems(Coefficients matrix, Packs<const float> in, Packs<float> out, int64_t items,
                     bool accumulate) {
  // Shares of kRows or kRows - 1 rows: a last share of one row would wait on its own additions.
  const int shares = (matrix.rows + kMostRows<Set> - 1) / kMostRows<Set>;
  const int in_full_shares = (matrix.rows - shares * (kRows - 1)) * kRows;
  if constexpr (kRows > 1) {
    if (in_full_shares <= 0) return MixItems<Set, kRows - 1>(matrix, in, out, items, accumulate);
  }
  for (int64_t item = 0; item < items; ++item) {
    const float* terms = in.data + item * in.item_stride;
    float* results = out.data + item * out.item_stride;
    int row = 0;
    for (; row < in_full_shares; row += kRows) {
      MixRows<Set, kRows>(matrix.Rows(row, kRows), terms, in.term_stride,
                          results + row * out.term_stride, out.term_stride, accumulate);
    }
    if constexpr (kRows > 1) {
      for (; row < matrix.rows; row += kRows - 1) {
        MixRows<Set, kRows - 1>(matrix.Rows(row, kRows - 1), terms, in.term_stride,
                                results + row * out.term_stride, out.term_stride, accumulate);
      }
    }
  }
}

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

}  // namespace

void Mix(Isa isa, Coefficients matrix, Packs<const float> in, Packs<float> out, int64_t items,
         bool accumulate) {
  Vectorised(isa, [&](auto set) { MixItems<decltype(set)>(matrix, in, out, items, accumulate); });
}

void Transpose(int rows, int cols, const float* in, int64_t in_stride, float* out,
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

}  // namespace caffe::kernels
