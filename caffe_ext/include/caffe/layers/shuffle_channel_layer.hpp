#ifndef CAFFE_SHUFFLE_CHANNEL_LAYER_HPP_
#define CAFFE_SHUFFLE_CHANNEL_LAYER_HPP_

#include "caffe/kernels/pointwise.hpp"
#include "caffe/layer.hpp"

namespace caffe {

// The plane that lands on this one, when the channels are dealt out of `groups` equal runs.
constexpr int64_t ShuffledFrom(int64_t plane, int64_t channels, int64_t groups) {
  const int64_t channel = plane % channels;
  return plane - channel + channel % groups * (channels / groups) + channel / groups;
}

/**
 * @brief ShuffleNet's channel shuffle: the channels, as group x (channels / group), are transposed.
 *
 * shuffle_channel_param has group (default 1).
 */
template <typename Dtype>
class ShuffleChannelLayer : public Layer<Dtype> {
 public:
  using Layer<Dtype>::Layer;
  void Reshape(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  const char* type() const override { return "ShuffleChannel"; }
  int ExactNumBottomBlobs() const override { return 1; }
  int ExactNumTopBlobs() const override { return 1; }

 protected:
  void Forward_cpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_cpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;
  void Forward_gpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_gpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;

  kernels::Channels shape_;
  int64_t groups_;
};

}  // namespace caffe

#endif  // CAFFE_SHUFFLE_CHANNEL_LAYER_HPP_
