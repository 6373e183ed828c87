// AdamW (Loshchilov and Hutter), as `type: "AdamW"`: Adam, but weight_decay shrinks each weight
// directly, and does not pass through the gradient's running means.
#include "caffe/sgd_solvers.hpp"

namespace caffe {

template <typename Dtype>
class AdamWSolver : public AdamSolver<Dtype> {
 public:
  using AdamSolver<Dtype>::AdamSolver;
  const char* type() const override { return "AdamW"; }

 protected:
  void Regularize(int) override {}

  void ComputeUpdateValue(int index, Dtype rate) override {
    AdamSolver<Dtype>::ComputeUpdateValue(index, rate);
    Blob<Dtype>& blob = *this->net_->learnable_params()[index];
    const Dtype shrinking = rate * this->net_->params_lr()[index] * this->param_.weight_decay() *
                            this->net_->params_weight_decay()[index];
    if (shrinking == 0) return;
#ifndef CPU_ONLY
    if (Caffe::mode() == Caffe::GPU) {
      return caffe_gpu_axpy(blob.count(), shrinking, blob.gpu_data(), blob.mutable_gpu_diff());
    }
#endif
    caffe_axpy(blob.count(), shrinking, blob.cpu_data(), blob.mutable_cpu_diff());
  }
};

INSTANTIATE_CLASS(AdamWSolver);
REGISTER_SOLVER_CLASS(AdamW);

}  // namespace caffe
