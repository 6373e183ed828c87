// The transformed weights of one band of points, for one pack of results and a run of terms. They
// are never stored whole (fc6's would take 6 GB), but made in cache just before they are used.
#ifndef CAFFE_KERNELS_BAND_WEIGHTS_HPP_
#define CAFFE_KERNELS_BAND_WEIGHTS_HPP_

#include "caffe/kernels/tiling.hpp"

namespace caffe::kernels {

class BandWeights {
 public:
  // The longest run of terms, and the floats of memory that it takes.
  static int MostTerms(const Tiling& tiling);
  static int64_t Size(const Tiling& tiling);

  BandWeights(const Tiling& tiling, int band, float* memory);

  // A pack for each term. Points count from the band's first.
  float* At(int point) const { return panels_ + point * panel_; }

  // `filters` is laid out as term x tap x lane, and `terms` are whole packs.
  void Make(const float* filters, int terms) const;
  // The transpose of Make. It adds to the filters, but for the first band.
  void TakeBack(float* filters, int terms) const;

 private:
  const Tiling& tiling_;
  const Transform &down_, &across_;
  int band_;
  int64_t panel_;
  float *panels_, *half_done_, *quads_;
};

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_BAND_WEIGHTS_HPP_
