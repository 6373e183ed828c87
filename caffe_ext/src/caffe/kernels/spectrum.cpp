#include "caffe/kernels/spectrum.hpp"

#include <type_traits>

#include "caffe/kernels/register_tile.hpp"
#include "caffe/kernels/threads.hpp"

namespace caffe::kernels {
namespace {

template <typename Tile>
INLINE void SumTileOverChannels(Slice slice, int first, Packs<const float> weights,
                                Packs<float> results, bool accumulate) {
  Tile sums;
  const float* in = slice.data + first * kPack;
  const float* ahead = first + Tile::kRows < slice.tiles ? in + Tile::kRows * kPack : slice.next;
  float* out = results.data + first * kPack;
  for (int pack = 0; pack < Tile::kPacks; ++pack) {
    for (int r = 0; r < Tile::kRows; ++r) {
      __builtin_prefetch(out + pack * results.item_stride + r * kPack);
    }
  }
  const float* const end = weights.data + slice.channels * kPack;
  for (const float* w = weights.data; w < end; w += kPack * kPack) {
    for (int r = 0; r < Tile::kRows; ++r) __builtin_prefetch(ahead + r * kPack);
#pragma GCC unroll 8
    for (int c = 0; c < kPack; ++c) sums.Add(in + c, kPack, w + c * kPack, weights.item_stride);
    in += slice.pack_stride;
    ahead += slice.pack_stride;
  }
  sums.Write(out, kPack, accumulate, results.item_stride);
}

template <typename Set, int kPacks>
void SumAllOverChannels(const Slice& slice, const Packs<const float>& weights,
                        const Packs<float>& results, bool accumulate) {
  ForEachShareOfRows<Set, kPacks>(slice.tiles, [&](auto* type, int first) {
    using Tile = std::remove_pointer_t<decltype(type)>;
    SumTileOverChannels<Tile>(slice, first, weights, results, accumulate);
  });
}

// For the channels of one pack from kFirst on, in nearly equal shares.
template <typename Set, int kPacks, int kFirst = 0>
INLINE void SumPackOverTiles(const float* in, const float* ahead, int tiles,
                             Packs<const float> results, Packs<float> weights) {
  constexpr int kLeft = kPack - kFirst;
  constexpr int kRows = DivideUp(kLeft, DivideUp(kLeft, kMostRows<Set, kPacks>));
  RegisterTile<Set, kRows, kPacks> sums;
#pragma GCC unroll 4
  for (int64_t i = 0; i < int64_t(tiles) * kPack; i += kPack) {
    __builtin_prefetch(ahead + i);
    sums.Add(in + i + kFirst, 1, results.data + i, results.item_stride);
  }
  sums.Write(weights.data + kFirst * kPack, kPack, false, weights.item_stride);
  if constexpr (kRows < kLeft) {
    SumPackOverTiles<Set, kPacks, kFirst + kRows>(in, ahead, tiles, results, weights);
  }
}

template <typename Set, int kPacks>
void SumAllOverTiles(const Slice& slice, const Packs<const float>& results,
                     const Packs<float>& weights) {
  for (int channel = 0; channel < slice.channels; channel += kPack) {
    const float* in = slice.data + channel / kPack * slice.pack_stride;
    const float* ahead = channel + kPack < slice.channels ? in + slice.pack_stride : slice.next;
    SumPackOverTiles<Set, kPacks>(in, ahead, slice.tiles, results,
                                  {weights.At(channel, 0), kPack, weights.item_stride});
  }
}

}  // namespace

// Both strides are odd numbers of cache lines, so that packs and points do not share cache sets.
Spectrum::Spectrum(Slot slot, int points, int tiles, int channels)
    : pack_stride(int64_t(tiles | 1) * kPack),
      point_stride(pack_stride * (DivideUp(channels, kPack) | 1)),
      data(Workspace<float>(slot, point_stride * points)) {}

int PacksAtOnce(Isa isa) {
  int packs;
  Vectorised(isa, [&](auto set) { packs = set.kPacks; });
  return packs;
}

void SumOverChannels(Isa isa, const Slice& slice, int packs, const Packs<const float>& weights,
                     const Packs<float>& results, bool accumulate) {
  Vectorised(isa, [&](auto set) {
    using Set = decltype(set);
    if constexpr (Set::kPacks > 1) {
      if (packs > 1)
        return SumAllOverChannels<Set, Set::kPacks>(slice, weights, results, accumulate);
    }
    SumAllOverChannels<Set, 1>(slice, weights, results, accumulate);
  });
}

void SumOverTiles(Isa isa, const Slice& slice, int packs, const Packs<const float>& results,
                  const Packs<float>& weights) {
  Vectorised(isa, [&](auto set) {
    using Set = decltype(set);
    if constexpr (Set::kPacks > 1) {
      if (packs > 1) return SumAllOverTiles<Set, Set::kPacks>(slice, results, weights);
    }
    SumAllOverTiles<Set, 1>(slice, results, weights);
  });
}

}  // namespace caffe::kernels
