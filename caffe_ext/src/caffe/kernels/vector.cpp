#include "caffe/kernels/vector.hpp"

#include <type_traits>

#include "caffe/kernels/register_tile.hpp"

namespace caffe::kernels {
namespace {

// kCols is the matrix's width, or 0 if that is not known when compiling.
template <typename Tile, int kCols>
INLINE void MixItems(Coefficients matrix, Packs<const float> in, Packs<float> out, int64_t items,
                     bool accumulate) {
  for (int64_t item = 0; item < items; ++item) {
    Tile sums;
    const float* term = in.At(0, item);
    if constexpr (kCols > 0) {
#pragma GCC unroll 8
      for (int c = 0; c < kCols; ++c, term += in.term_stride)
        sums.Add(matrix.data + c, matrix.row_stride, term);
    } else {
      for (int c = 0; c < matrix.cols; ++c, term += in.term_stride)
        sums.Add(matrix.data + c, matrix.row_stride, term);
    }
    sums.Write(out.At(0, item), out.term_stride, accumulate);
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

void Mix(Isa isa, const Coefficients& matrix, const Packs<const float>& in, const Packs<float>& out,
         int64_t items, bool accumulate) {
  Vectorised(isa, [&](auto set) {
    ForEachShareOfRows<decltype(set)>(matrix.rows, [&](auto* type, int first) {
      using Tile = std::remove_pointer_t<decltype(type)>;
      const Coefficients rows = matrix.Rows(first, Tile::kRows);
      const Packs<float> results{out.At(first, 0), out.term_stride, out.item_stride};
      if constexpr (Tile::kRows ==
                    2) {  // a band of the usual filters, where a loop would cost most
        if (rows.cols == 3) return MixItems<Tile, 3>(rows, in, results, items, accumulate);
        if (rows.cols == 7) return MixItems<Tile, 7>(rows, in, results, items, accumulate);
      }
      MixItems<Tile, 0>(rows, in, results, items, accumulate);
    });
  });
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
