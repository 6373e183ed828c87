#ifndef CAFFE_PAD_LAYER_HPP_
#define CAFFE_PAD_LAYER_HPP_

#include "caffe/layers/resampling_layer.hpp"

namespace caffe {

/**
 * @brief Extends a map.
 *
 * pad_param has top, bottom, left and right, in cells (default 0). A negative value cuts.
 *  - mode: ZEROS (default); REFLECT, which mirrors the map about its outermost cell; or EDGE.
 *  - est, or est_h and est_w (default 1): each of so many phases is extended with its own cells.
 */
template <typename Dtype>
class PadLayer : public ResamplingLayer<Dtype> {
 public:
  using ResamplingLayer<Dtype>::ResamplingLayer;

 protected:
  vector<AxisTaps> Taps(int axis, int size, int like) const override;
};

}  // namespace caffe

#endif  // CAFFE_PAD_LAYER_HPP_
