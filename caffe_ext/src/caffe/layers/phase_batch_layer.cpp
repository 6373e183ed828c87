#include "caffe/layers/phase_batch_layer.hpp"

namespace caffe {

template <typename Dtype>
vector<AxisTaps> PhaseBatchLayer<Dtype>::Taps(int axis, int size, int like) const {
  const PhaseBatchParameter& param = this->layer_param_.phase_batch_param();
  const int64_t stride = param.stride(), offset = param.offset();
  CHECK(stride > 0 && param.phases() > 0 && param.phases() <= 256)
      << "Give a stride, and 1 to 256 phases.";
  vector<AxisTaps> phases(param.phases(), AxisTaps((size - offset + stride - 1) / stride));
  for (int64_t p = 0; p < phases.size(); ++p) {
    int from = size - 1;
    for (int to = 0; to < phases[p].size; ++to) {
      const int64_t wanted = offset + p * param.shift() + to * stride;
      if (wanted < size) from = wanted;
      if (wanted < size || !param.has_fill()) phases[p].taps.push_back({to, from});
    }
  }
  return phases;
}

INSTANTIATE_CLASS(PhaseBatchLayer);
REGISTER_LAYER_CLASS(PhaseBatch);

}  // namespace caffe
