#include "caffe/kernels/spectrum.hpp"

#include <type_traits>

#include "caffe/kernels/register_tile.hpp"
#include "caffe/kernels/threads.hpp"

namespace caffe::kernels {

// Both strides are odd numbers of cache lines, so that packs and points do not share cache sets.
Spectrum::Spectrum(Slot slot, int points, int tiles, int channels)
    : pack_stride(int64_t(tiles | 1) * kPack),
      point_stride(pack_stride * (DivideUp(channels, kPack) | 1)),
      data(Workspace<float>(slot, point_stride * points)) {}

void SumOverChannels(Isa isa, const Slice& slice, const float* weights, float* results,
                     bool accumulate) {
  Vectorised(isa, [&](auto set) {
    ForEachShareOfRows<decltype(set)>(slice.tiles, [&](auto* type, int first) {
      std::remove_pointer_t<decltype(type)> sums;
      const float* in = slice.data + first * kPack;
      const float* ahead = first + sums.kRows < slice.tiles ? in + sums.kRows * kPack : slice.next;
      float* out = results + first * kPack;
      for (int r = 0; r < sums.kRows; ++r) __builtin_prefetch(out + r * kPack);
      const float* const end = weights + slice.channels * kPack;
      for (const float* w = weights; w < end; w += kPack * kPack) {
        for (int r = 0; r < sums.kRows; ++r) __builtin_prefetch(ahead + r * kPack);
#pragma GCC unroll 8
        for (int c = 0; c < kPack; ++c) sums.Add(in + c, kPack, w + c * kPack);
        in += slice.pack_stride;
        ahead += slice.pack_stride;
      }
      sums.Write(out, kPack, accumulate);
    });
  });
}

void SumOverTiles(Isa isa, const Slice& slice, const float* results, float* weights) {
  Vectorised(isa, [&](auto set) {
    const int64_t length = int64_t(slice.tiles) * kPack;
    for (int channel = 0; channel < slice.channels; channel += kPack) {
      const float* in = slice.data + channel / kPack * slice.pack_stride;
      const float* ahead = channel + kPack < slice.channels ? in + slice.pack_stride : slice.next;
      ForEachShareOfRows<decltype(set)>(kPack, [&](auto* type, int first) {
        std::remove_pointer_t<decltype(type)> sums;
#pragma GCC unroll 4
        for (int64_t i = 0; i < length; i += kPack) {
          __builtin_prefetch(ahead + i);
          sums.Add(in + i + first, 1, results + i);
        }
        sums.Write(weights + (channel + first) * kPack, kPack, false);
      });
    }
  });
}

}  // namespace caffe::kernels
