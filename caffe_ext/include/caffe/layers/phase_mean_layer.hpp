#ifndef CAFFE_PHASE_MEAN_LAYER_HPP_
#define CAFFE_PHASE_MEAN_LAYER_HPP_

#include "caffe/layers/resampling_layer.hpp"

namespace caffe {

/**
 * @brief Global average pooling inside a dense net: the mean of each phase's own cells.
 *
 * pooling_param has est, or est_h and est_w, and the output has that many rows and columns. An
 * Axpy, or a Resize with mode REPEAT, hands each value back to its phase.
 */
template <typename Dtype>
class PhaseMeanLayer : public ResamplingLayer<Dtype> {
 public:
  using ResamplingLayer<Dtype>::ResamplingLayer;

 protected:
  vector<AxisTaps> Taps(int axis, int size, int like) const override;
};

}  // namespace caffe

#endif  // CAFFE_PHASE_MEAN_LAYER_HPP_
