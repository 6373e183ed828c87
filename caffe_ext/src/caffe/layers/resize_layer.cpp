#include "caffe/layers/resize_layer.hpp"

namespace caffe {

template <typename Dtype>
vector<AxisTaps> ResizeLayer<Dtype>::Taps(int axis, int size, int like) const {
  const ResizeParameter& param = this->layer_param_.resize_param();
  const int stated = param.scale_size() + param.size_size() + param.factor_size();
  const int ways = !param.scale().empty() + !param.size().empty() + !param.factor().empty();
  CHECK((like > 0) + ways == 1 && stated <= 2)
      << "Give one of a second bottom, scale, factor and size; the last three once or twice.";
  const auto of_axis = [&](const auto& values) { return values[axis % values.size()]; };
  double length = like;  // of the output, before it is rounded down
  if (!param.size().empty()) length = of_axis(param.size());
  if (!param.scale().empty()) length = double(size) * of_axis(param.scale());
  if (!param.factor().empty()) length = size * of_axis(param.factor());  // in float, as ONNX has it
  CHECK(length >= 1 && length <= AxisTaps::kLongest)
      << "The output would be " << length << " long; check the options and the input size.";
  AxisTaps result(length);
  for (int to = 0; to < result.size; ++to) {
    double position = (to + 0.5) * size / length - 0.5, nearest = std::ceil(position - 0.5);
    if (param.coordinates() == ResizeParameter::ASYMMETRIC) {
      nearest = std::floor(position = double(to) * size / length);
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
