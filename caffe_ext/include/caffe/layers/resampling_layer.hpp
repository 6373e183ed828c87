#ifndef CAFFE_RESAMPLING_LAYER_HPP_
#define CAFFE_RESAMPLING_LAYER_HPP_

#include "caffe/layer.hpp"

namespace caffe {

// Along one axis, output cell `to` gets `weight` times input cell `from`.
struct Tap {
  int to, from;
  double weight = 1;
};

struct AxisTaps {
  static constexpr int kLongest = 1 << 24;

  explicit AxisTaps(int64_t length) : size(length) {
    CHECK(length > 0 && length <= kLongest)
        << "The output would be " << length << " long; check the options and the input size.";
  }
  // The two cells around a position that lies between the first cell and the `last`.
  void Interpolate(int to, double position, int last) {
    position = std::clamp<double>(position, 0, last);
    const int from = position;
    taps.push_back({to, from, 1 - (position - from)});
    if (position > from) taps.push_back({to, from + 1, position - from});
  }

  int size;  // of the output
  vector<Tap> taps;
};

// Taps sorted by the cell that they write, as a compressed sparse matrix on either device.
template <typename Dtype>
struct TapTable {
  struct View {
    int size;
    const int *starts, *cells;
    const Dtype* weights;
  };

  void Set(int size, vector<Tap> taps);
  View cpu() const {
    return {starts.count() - 1, starts.cpu_data(), cells.cpu_data(), weights.cpu_data()};
  }
  View gpu() const {
    return {starts.count() - 1, starts.gpu_data(), cells.gpu_data(), weights.gpu_data()};
  }

  Blob<int> starts, cells;
  Blob<Dtype> weights;
};

/**
 * @brief The base of layers that mix rows with rows and columns with columns, each map alone:
 *        y = R x C^T. A subclass gives the taps of R and C; the backward pass takes their
 * transposes.
 *
 * With several taps for each axis, every pair of them makes one more batch of the output.
 */
template <typename Dtype>
class ResamplingLayer : public Layer<Dtype> {
 public:
  using Layer<Dtype>::Layer;
  void Reshape(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  const char* type() const override { return this->layer_param_.type().c_str(); }
  int MinBottomBlobs() const override { return 1; }
  int MaxBottomBlobs() const override { return 1; }
  int ExactNumTopBlobs() const override { return 1; }
  bool AllowForceBackward(int bottom_index) const override { return bottom_index == 0; }

 protected:
  // For rows (axis 0) or columns. `like` is the second bottom's size, or 0.
  virtual vector<AxisTaps> Taps(int axis, int size, int like) const = 0;
  // The value of cells that have no taps.
  virtual Dtype fill() const { return 0; }

  void Forward_cpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_cpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;
  void Forward_gpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_gpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;

  struct Tables {
    TapTable<Dtype> forward, backward;
  };
  vector<shared_ptr<Tables>> tables_[2];
  vector<int> sizes_;  // that the tables are for
};

}  // namespace caffe

#endif  // CAFFE_RESAMPLING_LAYER_HPP_
