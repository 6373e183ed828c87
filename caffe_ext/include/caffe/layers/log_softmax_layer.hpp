#ifndef CAFFE_LOG_SOFTMAX_LAYER_HPP_
#define CAFFE_LOG_SOFTMAX_LAYER_HPP_

#include <cmath>

#include "caffe/kernels/either_device.hpp"
#include "caffe/kernels/pointwise.hpp"
#include "caffe/layer.hpp"

namespace caffe {

// The arithmetic of one position, for either device.
template <typename T>
struct LogSoftmaxOfPosition {
  kernels::Channels s;

  ON_EITHER_DEVICE void Forward(int64_t position, const T* x, T* y) const {
    const int64_t first = First(position), end = first + s.channels * s.inner;
    T largest = x[first], sum = 0;
    for (int64_t i = first; i < end; i += s.inner) largest = x[i] > largest ? x[i] : largest;
    for (int64_t i = first; i < end; i += s.inner) sum += std::exp(x[i] - largest);
    const T log_of_sum = std::log(sum);
    for (int64_t i = first; i < end; i += s.inner) y[i] = x[i] - largest - log_of_sum;
  }

  ON_EITHER_DEVICE void Backward(int64_t position, const T* y, const T* dy, T* dx) const {
    const int64_t first = First(position), end = first + s.channels * s.inner;
    T sum = 0;
    for (int64_t i = first; i < end; i += s.inner) sum += dy[i];
    for (int64_t i = first; i < end; i += s.inner) dx[i] = dy[i] - std::exp(y[i]) * sum;
  }

  constexpr int64_t First(int64_t position) const {
    return position / s.inner * s.channels * s.inner + position % s.inner;
  }
};

/**
 * @brief The logarithm of the softmax over the channels. Unlike a Log after a Softmax, it stays
 *        finite however far apart the scores lie.
 */
template <typename Dtype>
class LogSoftmaxLayer : public Layer<Dtype> {
 public:
  using Layer<Dtype>::Layer;
  void Reshape(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  const char* type() const override { return "LogSoftmax"; }
  int ExactNumBottomBlobs() const override { return 1; }
  int ExactNumTopBlobs() const override { return 1; }

 protected:
  void Forward_cpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_cpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;
  void Forward_gpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_gpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;

  LogSoftmaxOfPosition<Dtype> position_;
};

}  // namespace caffe

#endif  // CAFFE_LOG_SOFTMAX_LAYER_HPP_
