#include "caffe/layers/resize_layer.hpp"

namespace caffe {

template <typename Dtype>
vector<AxisTaps> ResizeLayer<Dtype>::Taps(int axis, int size, int like) const {
  const ResizeParameter& param = this->layer_param_.resize_param();
  CHECK((like > 0) + !param.scale().empty() + !param.size().empty() == 1 &&
        param.scale_size() + param.size_size() <= 2)
      << "Give one of a second bottom, scale and size; the last two once or twice.";
  const auto of_axis = [&](const auto& values) -> int64_t { return values[axis % values.size()]; };
  AxisTaps result(like                   ? like
                  : param.size().empty() ? size * of_axis(param.scale())
                                         : of_axis(param.size()));
  for (int to = 0; to < result.size; ++to) {
    double position = (to + 0.5) * size / result.size - 0.5, nearest = std::ceil(position - 0.5);
    if (param.coordinates() == ResizeParameter::ASYMMETRIC) {
      nearest = std::floor(position = double(to) * size / result.size);
    } else if (param.coordinates() == ResizeParameter::ALIGN_CORNERS) {
      position = double(to) * (size - 1) / std::max(result.size - 1, 1);
      nearest = std::ceil(position - 0.5);
    }
    if (param.mode() == ResizeParameter::NEAREST) position = nearest;
    if (param.mode() == ResizeParameter::REPEAT) position = to % size;
    result.Interpolate(to, position, size - 1);
  }
  return {result};
}

INSTANTIATE_CLASS(ResizeLayer);
REGISTER_LAYER_CLASS(Resize);

}  // namespace caffe
