#include "caffe/layers/planned_conv_layer.hpp"

namespace caffe {

void PlannedConvLayer::Reshape(const Blobs& bottom, const Blobs& top) {
  EConvLayer<float>::Reshape({bottom[0]}, top);
  CHECK(bottom.size() == 1 || bottom[1]->shape() == top[0]->shape())
      << "It gives " << top[0]->shape_string() << ", which cannot be added to "
      << bottom[1]->shape_string() << ". Use a size that the net allows.";
}

void PlannedConvLayer::ChooseKernel() {
  kernel_ = kernels::ChooseConvKernel<float>(PlanarShape(), precision_);
  const kernels::Preparation wanted = kernel_->preparation();
  if (prepared_ && wanted.form == prepared_as_.form) return;
  if (prepared_) *budget_ += prepared_as_.size * sizeof(float);
  prepared_.reset();
  const int64_t bytes = wanted.size * sizeof(float);
  if (bytes == 0 || bytes > *budget_ || wanted.size > INT_MAX) return;
  auto prepared = std::make_unique<Blob<float>>(vector<int>{int(wanted.size)});
  kernel_->Prepare(blobs_[0]->cpu_data(), prepared->mutable_cpu_data());
  prepared_ = std::move(prepared);
  prepared_as_ = wanted;
  *budget_ -= bytes;
}

const kernels::ConvKernel<float>& PlannedConvLayer::KernelFor(const Blob<float>& input) {
  if (input.shape() != planned_shape_) {
    planned_shape_.clear();  // in case this fails
    ChooseKernel();
    planned_shape_ = input.shape();
  }
  return *kernel_;
}

void PlannedConvLayer::Forward_cpu(const Blobs& bottom, const Blobs& top) {
  const kernels::ConvKernel<float>& kernel = KernelFor(*bottom[0]);
  const kernels::Finish<float> finish{bias_term_ ? blobs_[1]->cpu_data() : nullptr,
                                      bottom.size() > 1 ? bottom[1]->cpu_data() : nullptr,
                                      activation_};
  kernel.Predict(bottom[0]->cpu_data(), blobs_[0]->cpu_data(),
                 prepared_ ? prepared_->cpu_data() : nullptr, finish, top[0]->mutable_cpu_data());
}

}  // namespace caffe
