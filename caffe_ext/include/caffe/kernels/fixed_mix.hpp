// Mix for a matrix that is known when compiling. Zeros and ones cost nothing, and two rows that
// differ only in the signs of their odd columns share their work.
#ifndef CAFFE_KERNELS_FIXED_MIX_HPP_
#define CAFFE_KERNELS_FIXED_MIX_HPP_

#include "caffe/kernels/vector.hpp"

namespace caffe::kernels {

struct SmallMatrix {
  static constexpr int kMost = 8;
  int rows = 0, cols = 0;  // the rows are even in number
  float at[kMost][kMost] = {};

  constexpr bool MirrorsNext(int row) const {
    for (int c = 0; c < cols; ++c) {
      if (at[row + 1][c] != (c % 2 ? -at[row][c] : at[row][c])) return false;
    }
    return true;
  }
};

template <typename Set, const SmallMatrix& kMatrix, int kRow = 0>
struct FixedProduct {
  using Vector = typename Set::Vector;
  using Rest = FixedProduct<Set, kMatrix, kRow + 2>;
  static constexpr bool kMirrored = kMatrix.MirrorsNext(kRow);

  // out = matrix * in, from row kRow on. Sums start at -0, which the compiler may leave out.
  static INLINE void Apply(const Vector* in, Vector* out) {
    Vector first = -Vector{}, second = -Vector{};
#pragma GCC unroll 8
    for (int c = 0; c < kMatrix.cols; ++c) {
      const float upper = kMatrix.at[kRow][c], lower = kMatrix.at[kRow + 1][c];
      if (upper != 0) (kMirrored && c % 2 ? second : first) += upper * in[c];
      if (lower != 0 && !kMirrored) second += lower * in[c];
    }
    out[kRow] = kMirrored ? first + second : first;
    out[kRow + 1] = kMirrored ? first - second : second;
    if constexpr (kRow + 2 < kMatrix.rows) Rest::Apply(in, out);
  }

  // out += matrix^T * in.
  static INLINE void ApplyTransposed(const Vector* in, Vector* out) {
    const Vector sum = in[kRow] + in[kRow + 1], difference = in[kRow] - in[kRow + 1];
#pragma GCC unroll 8
    for (int c = 0; c < kMatrix.cols; ++c) {
      const float upper = kMatrix.at[kRow][c], lower = kMatrix.at[kRow + 1][c];
      if (upper != 0) out[c] += upper * (!kMirrored ? in[kRow] : c % 2 ? difference : sum);
      if (lower != 0 && !kMirrored) out[c] += lower * in[kRow + 1];
    }
    if constexpr (kRow + 2 < kMatrix.rows) Rest::ApplyTransposed(in, out);
  }
};

template <const SmallMatrix& kMatrix, bool kTransposed>
void FixedMix(Isa isa, const Packs<const float>& from, const Packs<float>& to, int64_t items,
              bool accumulate) {
  Vectorised(isa, [&](auto set) {
    using Set = decltype(set);
    using Vector = typename Set::Vector;
    constexpr int kTerms = kTransposed ? kMatrix.rows : kMatrix.cols;
    constexpr int kResults = kTransposed ? kMatrix.cols : kMatrix.rows;
    const Packs<const float> in = from;  // copies, which the stores below cannot change
    const Packs<float> out = to;
    const bool adds = accumulate;
    for (int64_t item = 0, count = items; item < count; ++item) {
#pragma GCC unroll 1
      for (int lane = 0; lane < kPack; lane += Set::kLanes) {
        Vector terms[kTerms], results[kResults];
#pragma GCC unroll 8
        for (int i = 0; i < kTerms; ++i) {
          terms[i] = *reinterpret_cast<const Vector*>(in.At(i, item) + lane);
        }
#pragma GCC unroll 8
        for (int i = 0; i < kResults; ++i) results[i] = -Vector{};
        if constexpr (kTransposed) {
          FixedProduct<Set, kMatrix>::ApplyTransposed(terms, results);
        } else {
          FixedProduct<Set, kMatrix>::Apply(terms, results);
        }
#pragma GCC unroll 8
        for (int i = 0; i < kResults; ++i) {
          Vector* place = reinterpret_cast<Vector*>(out.At(i, item) + lane);
          *place = adds ? *place + results[i] : results[i];
        }
      }
    }
  });
}

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_FIXED_MIX_HPP_
