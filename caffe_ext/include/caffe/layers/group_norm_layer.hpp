#ifndef CAFFE_GROUP_NORM_LAYER_HPP_
#define CAFFE_GROUP_NORM_LAYER_HPP_

#include <cmath>

#include "caffe/kernels/either_device.hpp"
#include "caffe/layer.hpp"

namespace caffe {

// The arithmetic, for either device. A part is one phase of one plane. Each pass first takes two
// sums over every part, and then every part reads those of its group.
template <typename T>
struct GroupNormParts {
  int64_t planes, planes_in_group;
  int height, width, est_h, est_w;
  T eps;

  constexpr int64_t phases() const { return int64_t(est_h) * est_w; }
  constexpr int64_t count() const { return planes * phases(); }

  template <typename Visit>
  ON_EITHER_DEVICE void ForEachCell(int64_t part, Visit visit) const {
    const int64_t plane = part / phases(), phase = part % phases();
    for (int64_t i = phase / est_w; i < height; i += est_h) {
      const int64_t row = (plane * height + i) * width;
      for (int64_t j = phase % est_w; j < width; j += est_w) visit(row + j);
    }
  }

  // The means of a, and of a * b, over the part.
  ON_EITHER_DEVICE void TakeMeans(int64_t part, const T* a, const T* b, double* means) const {
    double sum = 0, products = 0;
    int64_t cells = 0;
    ForEachCell(part, [&](int64_t i) {
      sum += a[i];
      products += double(a[i]) * b[i];
      ++cells;
    });
    means[2 * part] = cells ? sum / cells : 0;
    means[2 * part + 1] = cells ? products / cells : 0;
  }

  ON_EITHER_DEVICE double GroupMean(int64_t part, const double* means, int which) const {
    const int64_t first = part - part / phases() % planes_in_group * phases();
    double sum = 0;
    for (int64_t c = 0; c < planes_in_group; ++c) sum += means[2 * (first + c * phases()) + which];
    return sum / planes_in_group;
  }

  ON_EITHER_DEVICE void Forward(int64_t part, const double* means, const T* x, T* y,
                                T* inverses) const {
    const double mean = GroupMean(part, means, 0);
    const double variance = GroupMean(part, means, 1) - mean * mean;
    const T inverse = inverses[part] = 1 / std::sqrt((variance > 0 ? variance : 0) + eps);
    ForEachCell(part, [&](int64_t i) { y[i] = (x[i] - T(mean)) * inverse; });
  }

  ON_EITHER_DEVICE void Backward(int64_t part, const double* means, const T* y, const T* inverses,
                                 const T* dy, T* dx) const {
    const T mean = GroupMean(part, means, 0), along = GroupMean(part, means, 1);
    ForEachCell(part, [&](int64_t i) { dx[i] = (dy[i] - mean - y[i] * along) * inverses[part]; });
  }
};

/**
 * @brief Normalizes each group of channels over the whole map: (x - mean) / sqrt(variance + eps).
 *
 * A Scale after it holds the weights. group_norm_param has:
 *  - group (default 1): how many there are. One for each channel makes it an instance norm.
 *  - eps (default 1e-5).
 *  - est, or est_h and est_w (default 1): each of so many phases has its own mean and variance.
 */
template <typename Dtype>
class GroupNormLayer : public Layer<Dtype> {
 public:
  using Layer<Dtype>::Layer;
  void Reshape(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  const char* type() const override { return "GroupNorm"; }
  int ExactNumBottomBlobs() const override { return 1; }
  int ExactNumTopBlobs() const override { return 1; }

 protected:
  void Forward_cpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_cpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;
  void Forward_gpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_gpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;

  GroupNormParts<Dtype> parts_;
  Blob<double> means_;
  Blob<Dtype> inverse_deviation_;
  Blob<Dtype>
      normalized_;  // made again for the backward pass, as a layer in place may change the top
};

}  // namespace caffe

#endif  // CAFFE_GROUP_NORM_LAYER_HPP_
