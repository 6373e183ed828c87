#ifndef CAFFE_AXPY_LAYER_HPP_
#define CAFFE_AXPY_LAYER_HPP_

#include "caffe/layer.hpp"

namespace caffe {

// A gate of rows x cols values for each map, laid side by side over its height x width.
struct GateShape {
  int64_t planes;
  int height, width, rows, cols;

  constexpr int64_t area() const { return int64_t(height) * width; }
};

/**
 * @brief The gate of squeeze and excitation: a * x + y, for the bottoms a, x and, if given, y.
 *
 * a has one value for each map, as in SENet's fork; or, in a dense net, one for each of its phases:
 * cell (i, j) of x then gets a[i mod rows, j mod columns].
 */
template <typename Dtype>
class AxpyLayer : public Layer<Dtype> {
 public:
  using Layer<Dtype>::Layer;
  void Reshape(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  const char* type() const override { return "Axpy"; }
  int MinBottomBlobs() const override { return 2; }
  int MaxBottomBlobs() const override { return 3; }
  int ExactNumTopBlobs() const override { return 1; }

 protected:
  void Forward_cpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_cpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;
  void Forward_gpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_gpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;

  GateShape shape_;
};

}  // namespace caffe

#endif  // CAFFE_AXPY_LAYER_HPP_
