// The sums of a small matrix product, kept in registers: a few rows of a few packs each.
#ifndef CAFFE_KERNELS_REGISTER_TILE_HPP_
#define CAFFE_KERNELS_REGISTER_TILE_HPP_

#include <algorithm>

#include "caffe/kernels/vector.hpp"

namespace caffe::kernels {

template <typename Set, int kRowCount, int kPackCount>
struct RegisterTile {
  using Vector = typename Set::Vector;
  static constexpr int kRows = kRowCount, kPacks = kPackCount;
  static constexpr int kParts = kPack / Set::kLanes, kWidth = kPacks * kParts;  // in vectors

  INLINE RegisterTile() {
#pragma GCC unroll 32
    for (int i = 0; i < kRows * kWidth; ++i) sums[i] = Vector{};
  }

  // Row r gains factors[r * stride] times the packs.
  INLINE void Add(const float* factors, int64_t stride, const float* packs,
                  int64_t pack_stride = 0) {
#pragma GCC unroll 32
    for (int i = 0; i < kRows * kWidth; ++i) {
      sums[i] += factors[i / kWidth * stride] *
                 *reinterpret_cast<const Vector*>(packs + Offset(i % kWidth, pack_stride));
    }
  }

  INLINE void Write(float* out, int64_t stride, bool accumulate, int64_t pack_stride = 0) {
    const auto place = [=](int i) {
      return out + i / kWidth * stride + Offset(i % kWidth, pack_stride);
    };
    if (accumulate) {
#pragma GCC unroll 32
      for (int i = 0; i < kRows * kWidth; ++i) sums[i] += *reinterpret_cast<Vector*>(place(i));
    }
#pragma GCC unroll 32
    for (int i = 0; i < kRows * kWidth; ++i) *reinterpret_cast<Vector*>(place(i)) = sums[i];
  }

  static INLINE int64_t Offset(int vector, int64_t pack_stride) {
    return vector / kParts * pack_stride + vector % kParts * Set::kLanes;
  }

  Vector sums[kRows * kWidth];
};

template <typename Set, int kPacks>
constexpr int kMostRows = std::min(Set::kRows * Set::kVectors * Set::kLanes / kPack / kPacks, 16);

template <typename Set, int kPacks, int kRows = kMostRows<Set, kPacks>, typename Body>
INLINE void WithRegisterTile(int rows, const Body& body) {
  if (rows == kRows) return body(static_cast<RegisterTile<Set, kRows, kPacks>*>(nullptr));
  if constexpr (kRows > 1) WithRegisterTile<Set, kPacks, kRows - 1>(rows, body);
}

// Calls body(a null pointer to a RegisterTile, its first row) until all rows are covered. The
// shares are nearly equal: a last one of a single row would wait on its own additions.
template <typename Set, int kPacks = 1, typename Body>
INLINE void ForEachShareOfRows(int rows, const Body& body) {
  constexpr int kMost = kMostRows<Set, kPacks>;
  const int shares = (rows + kMost - 1) / kMost;
  const int spare = shares * kMost - rows;
  const int most = kMost - (spare < shares || !shares ? 0 : spare / shares);
  const int full = rows - shares * (most - 1);
  for (int share = 0, first = 0; share < shares; ++share) {
    const int count = share < full ? most : most - 1;
    WithRegisterTile<Set, kPacks>(count, [&](auto* tile) { body(tile, first); });
    first += count;
  }
}

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_REGISTER_TILE_HPP_
