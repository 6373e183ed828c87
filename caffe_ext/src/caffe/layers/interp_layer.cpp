#include "caffe/layers/interp_layer.hpp"

namespace caffe {

template <typename Dtype>
vector<AxisTaps> InterpLayer<Dtype>::Taps(int axis, int size, int like) const {
  const InterpParameter& param = this->layer_param_.interp_param();
  CHECK(param.pad_beg() <= 0 && param.pad_end() <= 0) << "pad_beg and pad_end must be 0 or less.";
  CHECK(param.zoom_factor() > 0 && param.shrink_factor() > 0) << "The factors must be 1 or more.";
  const bool by_factor = param.has_zoom_factor() || param.has_shrink_factor();
  CHECK(like || by_factor || (param.has_height() && param.has_width()))
      << "Give zoom_factor, shrink_factor, height and width, or a second bottom.";
  const int64_t last = int64_t(size) + param.pad_beg() + param.pad_end() - 1;
  CHECK_GE(last, 0) << "pad_beg and pad_end leave nothing of the input.";
  const int64_t stated = axis == 0 ? param.height() : param.width();
  AxisTaps result(like        ? like
                  : by_factor ? last / param.shrink_factor() * param.zoom_factor() + 1
                              : stated);
  for (int to = 0; to < result.size; ++to) {
    result.Interpolate(to, double(to) * last / std::max(result.size - 1, 1), last);
  }
  for (Tap& tap : result.taps) tap.from -= param.pad_beg();
  return {result};
}

INSTANTIATE_CLASS(InterpLayer);
REGISTER_LAYER_CLASS(Interp);

}  // namespace caffe
