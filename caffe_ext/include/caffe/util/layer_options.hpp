// Reads the options that ecaffe adds to Caffe's layers.
#ifndef CAFFE_UTIL_LAYER_OPTIONS_HPP_
#define CAFFE_UTIL_LAYER_OPTIONS_HPP_

#include <algorithm>

#include "caffe/common.hpp"
#include "caffe/proto/caffe.pb.h"

namespace caffe {

// The equivalent stride along rows (axis 0) or columns (axis 1): `est`, or `est_h` and `est_w`.
template <typename Parameter>
int EquivalentStride(const Parameter& param, int axis) {
  CHECK(param.has_est_h() == param.has_est_w() && !(param.has_est() && param.has_est_h()))
      << "Give either est, or both est_h and est_w.";
  const int est = !param.has_est_h() ? param.est() : axis == 0 ? param.est_h() : param.est_w();
  CHECK_GT(est, 0) << "est must be 1 or more.";
  return est;
}

struct Padding {
  int before, after;
};

// What makes ceil(size / stride) outputs, for a window whose last tap lies `span` after its first.
inline Padding SamePaddingFor(SamePadding same, int64_t size, int64_t span, int64_t stride) {
  const int total = std::clamp<int64_t>((size - 1) / stride * stride + span + 1 - size, 0, INT_MAX);
  const int before = same == UPPER ? total / 2 : total - total / 2;
  return {before, total - before};
}

// Refuses options that the layer's type would ignore, and turns `engine: CUDNN` into the default.
void CheckLayerOptions(LayerParameter* layer);

}  // namespace caffe

#endif  // CAFFE_UTIL_LAYER_OPTIONS_HPP_
