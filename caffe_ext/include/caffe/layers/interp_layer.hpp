#ifndef CAFFE_INTERP_LAYER_HPP_
#define CAFFE_INTERP_LAYER_HPP_

#include "caffe/layers/resampling_layer.hpp"

namespace caffe {

/**
 * @brief The bilinear resizing of DeepLab's and PSPNet's forks, with the corners aligned.
 *
 * interp_param has height and width; or shrink_factor s and zoom_factor z, which take n cells to
 * (n - 1) / s + 1 and then to (n - 1) * z + 1; or a second bottom gives the size. pad_beg and
 * pad_end, 0 or less, cut the input first.
 */
template <typename Dtype>
class InterpLayer : public ResamplingLayer<Dtype> {
 public:
  using ResamplingLayer<Dtype>::ResamplingLayer;
  int MaxBottomBlobs() const override { return 2; }

 protected:
  vector<AxisTaps> Taps(int axis, int size, int like) const override;
};

}  // namespace caffe

#endif  // CAFFE_INTERP_LAYER_HPP_
