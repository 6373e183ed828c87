#ifndef CAFFE_PHASE_BATCH_LAYER_HPP_
#define CAFFE_PHASE_BATCH_LAYER_HPP_

#include "caffe/layers/resampling_layer.hpp"

namespace caffe {

/**
 * @brief Lays the phases of a dense map out as a batch, so that the original's layers can read
 * them.
 *
 * With phase_batch_param's phases, shift, stride and offset, batch (p, q) of the output has
 *     y[i, j] = x[offset + p * shift + i * stride, offset + q * shift + j * stride]
 * for p and q below `phases`. Past the input's end it has `fill` if that is given (for labels, the
 * one to ignore), and otherwise the phase's last cell again.
 */
template <typename Dtype>
class PhaseBatchLayer : public ResamplingLayer<Dtype> {
 public:
  using ResamplingLayer<Dtype>::ResamplingLayer;

 protected:
  vector<AxisTaps> Taps(int axis, int size, int like) const override;
  Dtype fill() const override { return this->layer_param_.phase_batch_param().fill(); }
};

}  // namespace caffe

#endif  // CAFFE_PHASE_BATCH_LAYER_HPP_
