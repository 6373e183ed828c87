#include "caffe/layers/pad_layer.hpp"

namespace caffe {

template <typename Dtype>
vector<AxisTaps> PadLayer<Dtype>::Taps(int axis, int size, int like) const {
  const EdgePadParameter& pad = this->layer_param_.pad_param();
  const int64_t before = axis == 0 ? pad.top() : pad.left(),
                after = axis == 0 ? pad.bottom() : pad.right();
  AxisTaps result(size + before + after);
  for (int from = 0; from < size; ++from) {
    if (from + before >= 0 && from + before < result.size)
      result.taps.push_back({int(from + before), from});
  }
  return {result};
}

INSTANTIATE_CLASS(PadLayer);
REGISTER_LAYER_CLASS(Pad);

}  // namespace caffe
