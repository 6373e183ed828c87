#include "caffe/layers/phase_mean_layer.hpp"

#include "caffe/util/layer_options.hpp"

namespace caffe {

template <typename Dtype>
vector<AxisTaps> PhaseMeanLayer<Dtype>::Taps(int axis, int size, int like) const {
  const int est = EquivalentStride(this->layer_param_.pooling_param(), axis);
  AxisTaps result(est);
  for (int from = 0; from < size; ++from) {
    const int phase = from % est, cells = (size - phase - 1) / est + 1;
    result.taps.push_back({phase, from, 1.0 / cells});
  }
  return {result};
}

INSTANTIATE_CLASS(PhaseMeanLayer);
REGISTER_LAYER_CLASS(PhaseMean);

}  // namespace caffe
