#ifndef CAFFE_RESIZE_LAYER_HPP_
#define CAFFE_RESIZE_LAYER_HPP_

#include "caffe/layers/resampling_layer.hpp"

namespace caffe {

/**
 * @brief Resizes a map, as ONNX's Resize does.
 *
 * The output's size is the second bottom's, or resize_param's `size`, or its `scale` times the
 * input's; or `factor` times it, which need not be whole, rounded down. Each is given once, or for
 * rows and for columns. Below, n is the size before that rounding.
 *  - mode: BILINEAR (default); NEAREST; or REPEAT, which lays copies of the input side by side.
 *  - coordinates: for n cells from m, output cell i lies at (i + 1/2) * m / n - 1/2 (HALF_PIXEL,
 * the default), at i * m / n (ASYMMETRIC, where NEAREST rounds down), or at i * (m - 1) / (n - 1)
 *    (ALIGN_CORNERS).
 */
template <typename Dtype>
class ResizeLayer : public ResamplingLayer<Dtype> {
 public:
  using ResamplingLayer<Dtype>::ResamplingLayer;
  int MaxBottomBlobs() const override { return 2; }

 protected:
  vector<AxisTaps> Taps(int axis, int size, int like) const override;
};

}  // namespace caffe

#endif  // CAFFE_RESIZE_LAYER_HPP_
