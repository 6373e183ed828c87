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

}  // namespace caffe::kernels
