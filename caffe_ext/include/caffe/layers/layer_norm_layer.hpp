#ifndef CAFFE_LAYER_NORM_LAYER_HPP_
#define CAFFE_LAYER_NORM_LAYER_HPP_

#include "caffe/kernels/pointwise.hpp"
#include "caffe/layer.hpp"

namespace caffe {

/**
 * @brief Normalizes each position over its channels: (x - mean) / sqrt(variance + eps).
 *
 * layer_norm_param has eps (default 1e-5). As with BatchNorm, a Scale after it holds the weights.
 * The backward pass reads the output, which a layer in place may have changed, so it is kept.
 */
template <typename Dtype>
class LayerNormLayer : public Layer<Dtype> {
 public:
  using Layer<Dtype>::Layer;
  void Reshape(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  const char* type() const override { return "LayerNorm"; }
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
  Blob<Dtype> normalized_, inverse_deviation_;
};

}  // namespace caffe

#endif  // CAFFE_LAYER_NORM_LAYER_HPP_
