#include "caffe/layers/pad_layer.hpp"

#include "caffe/util/layer_options.hpp"

namespace caffe {
namespace {

// The cell of the map that stands in for `cell`, which lies outside it; or -1 for a zero.
int64_t StandIn(EdgePadParameter::Mode mode, int64_t cell, int64_t size, int64_t est) {
  const int64_t phase = (cell % est + est) % est;
  if (mode == EdgePadParameter::ZEROS || phase >= size) return -1;
  const int64_t last = (size - 1 - phase) / est;  // among the phase's own cells
  int64_t own = (cell - phase) / est;
  if (mode == EdgePadParameter::REFLECT && last > 0) {
    own = std::abs(own) % (2 * last);
    own = std::min(own, 2 * last - own);
  }
  return phase + std::clamp<int64_t>(own, 0, last) * est;
}

}  // namespace

template <typename Dtype>
vector<AxisTaps> PadLayer<Dtype>::Taps(int axis, int size, int like) const {
  const EdgePadParameter& pad = this->layer_param_.pad_param();
  const int64_t before = axis == 0 ? pad.top() : pad.left(),
                after = axis == 0 ? pad.bottom() : pad.right();
  const int est = EquivalentStride(pad, axis);
  AxisTaps result(size + before + after);
  for (int to = 0; to < result.size; ++to) {
    int64_t from = to - before;
    if (from < 0 || from >= size) from = StandIn(pad.mode(), from, size, est);
    if (from >= 0) result.taps.push_back({to, int(from)});
  }
  return {result};
}

INSTANTIATE_CLASS(PadLayer);
REGISTER_LAYER_CLASS(Pad);

}  // namespace caffe
