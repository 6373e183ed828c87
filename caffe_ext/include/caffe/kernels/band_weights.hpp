// The transformed weights of one band of points, for one pack of results and a run of terms. They
// are never stored whole (fc6's would take 6 GB), but made in cache just before they are used: the
// band is transformed across, and then down for one *stage* of its points at a time. A stage is
// one of Winograd's lines, or one of the FFT's quads.
#ifndef CAFFE_KERNELS_BAND_WEIGHTS_HPP_
#define CAFFE_KERNELS_BAND_WEIGHTS_HPP_

#include "caffe/kernels/tiling.hpp"

namespace caffe::kernels {

class BandWeights {
 public:
  static int StagePoints(const Tiling& tiling);
  // The longest run of terms, and the floats of memory that it takes.
  static int MostTerms(const Tiling& tiling);
  static int64_t Size(const Tiling& tiling);
  // The longest run whose untransformed filters stay in cache too.
  static int MostTermsOfFilters(const Tiling& tiling);

  // `terms` are whole packs.
  BandWeights(const Tiling& tiling, int band, int terms, float* memory);

  // A pack for each term. Points count from the stage's first.
  float* At(int point) const { return panels_ + point * panel_; }

  // `filters` is laid out as term x tap x lane.
  void Begin(const float* filters) const;
  void Make(int stage) const;

  // Their transposes, for the stages in order. End adds to the filters, but for the first band.
  void TakeBack(int stage) const;
  void End(float* filters) const;

 private:
  float* HalfDone(int term) const { return half_done_ + 2 * down_.cells() * term * kPack; }

  const Tiling& tiling_;
  const Transform &down_, &across_;
  int band_, terms_;
  int64_t panel_;
  float *panels_, *quad_, *half_done_;
};

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_BAND_WEIGHTS_HPP_
