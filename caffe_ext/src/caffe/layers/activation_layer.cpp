#include "caffe/layers/activation_layer.hpp"

#include "caffe/util/register_as.hpp"

namespace caffe {

kernels::Activation ActivationOf(const LayerParameter& param) {
  using Function = kernels::Activation;
  const string& type = param.type();
  if (type == "ReLU") return {Function::kRelu, param.relu_param().negative_slope()};
  if (type == "ReLU6") return {Function::kRelu6, param.relu6_param().negative_slope()};
  if (type == "Sigmoid") return {Function::kSigmoid};
  if (type == "SiLU") return {Function::kSilu};
  if (type == "HardSwish") return {Function::kHardSwish};
  if (type == "GELU")
    return {param.gelu_param().approximate() ? Function::kGeluTanh : Function::kGelu};
  const HardSigmoidParameter& line = param.hard_sigmoid_param();
  if (type == "HardSigmoid") return {Function::kHardSigmoid, line.alpha(), line.beta()};
  return {};
}

template <typename Dtype>
void ActivationLayer<Dtype>::Forward_cpu(const vector<Blob<Dtype>*>& bottom,
                                         const vector<Blob<Dtype>*>& top) {
  if (KeepsInput(bottom, top)) input_.CopyFrom(*bottom[0], false, true);
  kernels::Activate(function_, top[0]->count(), bottom[0]->cpu_data(), top[0]->mutable_cpu_data());
}

template <typename Dtype>
void ActivationLayer<Dtype>::Backward_cpu(const vector<Blob<Dtype>*>& top,
                                          const vector<bool>& propagate_down,
                                          const vector<Blob<Dtype>*>& bottom) {
  if (!propagate_down[0]) return;
  const Blob<Dtype>& input = KeepsInput(bottom, top) ? input_ : *bottom[0];
  kernels::ActivateBackward(function_, top[0]->count(), input.cpu_data(), top[0]->cpu_diff(),
                            bottom[0]->mutable_cpu_diff());
}

#ifdef CPU_ONLY
STUB_GPU(ActivationLayer);
#endif

INSTANTIATE_CLASS(ActivationLayer);
REGISTER_LAYER_AS(GELU, ActivationLayer);
REGISTER_LAYER_AS(HardSigmoid, ActivationLayer);
REGISTER_LAYER_AS(HardSwish, ActivationLayer);
REGISTER_LAYER_AS(ReLU6, ActivationLayer);
REGISTER_LAYER_AS(SiLU, ActivationLayer);

}  // namespace caffe
