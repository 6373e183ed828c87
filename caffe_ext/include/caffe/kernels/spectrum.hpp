// Tiles in the transformed domain, and the matrix products there.
#ifndef CAFFE_KERNELS_SPECTRUM_HPP_
#define CAFFE_KERNELS_SPECTRUM_HPP_

#include "caffe/kernels/vector.hpp"
#include "caffe/kernels/window.hpp"
#include "caffe/kernels/workspace.hpp"

namespace caffe::kernels {

// Laid out as point x pack of channels x tile x lane.
struct Spectrum {
  Spectrum(Slot slot, int points, int tiles, int channels);
  float* At(int point, int channel, int tile) const {
    return data + point * point_stride + channel / kPack * pack_stride + tile * kPack;
  }

  int64_t pack_stride, point_stride;
  float* data;
};

// Some tiles and whole packs of channels at one point.
struct Slice {
  const float* data;
  int tiles, channels;
  int64_t pack_stride;
  const float* next;  // the data of the slice that follows, to be fetched ahead
};

// A product takes one pack of results, or this many: as its register tile is wide.
int PacksAtOnce(Isa isa);

// For each of `packs` items: results[tile] = sum over the channels c of slice[tile][c] *
// weights[c]. The terms of both are consecutive packs.
void SumOverChannels(Isa isa, const Slice& slice, int packs, const Packs<const float>& weights,
                     const Packs<float>& results, bool accumulate);

// Likewise, weights[c] = sum over the tiles of slice[tile][c] * results[tile].
void SumOverTiles(Isa isa, const Slice& slice, int packs, const Packs<const float>& results,
                  const Packs<float>& weights);

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_SPECTRUM_HPP_
