#ifndef CAFFE_ACTIVATION_LAYER_HPP_
#define CAFFE_ACTIVATION_LAYER_HPP_

#include "caffe/kernels/activation.hpp"
#include "caffe/layers/neuron_layer.hpp"

namespace caffe {

// The function that a layer of these types computes, or a stock ReLU or Sigmoid; else kNone.
kernels::Activation ActivationOf(const LayerParameter& param);

/**
 * @brief Today's pointwise functions. Each may work in place.
 *
 *  - SiLU: x * sigmoid(x).
 *  - HardSigmoid: alpha * x + beta, held between 0 and 1 (hard_sigmoid_param; 1/6 and 1/2).
 *  - HardSwish: x * HardSigmoid(x).
 *  - GELU: x * Phi(x), or with gelu_param { approximate: true } its tanh form.
 *  - ReLU6: a ReLU held below 6 (relu6_param has negative_slope).
 */
template <typename Dtype>
class ActivationLayer : public NeuronLayer<Dtype> {
 public:
  explicit ActivationLayer(const LayerParameter& param)
      : NeuronLayer<Dtype>(param), function_(ActivationOf(param)) {}
  const char* type() const override { return this->layer_param_.type().c_str(); }

 protected:
  void Forward_cpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_cpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;
  void Forward_gpu(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) override;
  void Backward_gpu(const vector<Blob<Dtype>*>& top, const vector<bool>& propagate_down,
                    const vector<Blob<Dtype>*>& bottom) override;

  // In place, the input is kept for the backward pass, unless the output gives the same slope.
  bool KeepsInput(const vector<Blob<Dtype>*>& bottom, const vector<Blob<Dtype>*>& top) const {
    return bottom[0] == top[0] &&
           (function_.kind != kernels::Activation::kRelu6 || function_.alpha < 0);
  }

  kernels::Activation function_;
  Blob<Dtype> input_;
};

}  // namespace caffe

#endif  // CAFFE_ACTIVATION_LAYER_HPP_
