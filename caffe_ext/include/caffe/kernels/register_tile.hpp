// The sums of a small matrix product, kept in registers: a few rows of one pack each.
#ifndef CAFFE_KERNELS_REGISTER_TILE_HPP_
#define CAFFE_KERNELS_REGISTER_TILE_HPP_

#include <algorithm>

#include "caffe/kernels/vector.hpp"

namespace caffe::kernels {

template <typename Set, int kRowCount>
struct RegisterTile {
  using Vector = typename Set::Vector;
  static constexpr int kRows = kRowCount, kParts = kPack / Set::kLanes;

  INLINE RegisterTile() {
#pragma GCC unroll 16
    for (int i = 0; i < kRows * kParts; ++i) sums[i] = Vector{};
  }

  // Row r gains factors[r * stride] times the pack.
  INLINE void Add(const float* factors, int64_t stride, const float* pack) {
#pragma GCC unroll 16
    for (int i = 0; i < kRows * kParts; ++i) {
      sums[i] += factors[i / kParts * stride] * reinterpret_cast<const Vector*>(pack)[i % kParts];
    }
  }

  INLINE void Write(float* out, int64_t stride, bool accumulate) {
    const auto place = [=](int i) { return out + i / kParts * stride + i % kParts * Set::kLanes; };
    if (accumulate) {
#pragma GCC unroll 16
      for (int i = 0; i < kRows * kParts; ++i) sums[i] += *reinterpret_cast<Vector*>(place(i));
    }
#pragma GCC unroll 16
    for (int i = 0; i < kRows * kParts; ++i) *reinterpret_cast<Vector*>(place(i)) = sums[i];
  }

  Vector sums[kRows * kParts];
};

template <typename Set>
constexpr int kMostRows = std::min(Set::kRows * Set::kVectors * Set::kLanes / kPack, 16);

template <typename Set, int kRows = kMostRows<Set>, typename Body>
INLINE void WithRegisterTile(int rows, const Body& body) {
  if (rows == kRows) return body(static_cast<RegisterTile<Set, kRows>*>(nullptr));
  if constexpr (kRows > 1) WithRegisterTile<Set, kRows - 1>(rows, body);
}

// Calls body(a null pointer to a RegisterTile, its first row) until all rows are covered. The
// shares are nearly equal: a last one of a single row would wait on its own additions.
template <typename Set, typename Body>
INLINE void ForEachShareOfRows(int rows, const Body& body) {
  const int shares = (rows + kMostRows<Set> - 1) / kMostRows<Set>;
  const int spare = shares * kMostRows<Set> - rows;
  const int most = kMostRows<Set> - (spare < shares || !shares ? 0 : spare / shares);
  const int full = rows - shares * (most - 1);
  for (int share = 0, first = 0; share < shares; ++share) {
    const int count = share < full ? most : most - 1;
    WithRegisterTile<Set>(count, [&](auto* tile) { body(tile, first); });
    first += count;
  }
}

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_REGISTER_TILE_HPP_
