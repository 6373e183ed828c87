#ifndef CAFFE_PLANNED_CONV_LAYER_HPP_
#define CAFFE_PLANNED_CONV_LAYER_HPP_

#include "caffe/kernels/conv.hpp"
#include "caffe/layers/econv_layer.hpp"

namespace caffe {

/**
 * @brief The predictor's convolution; no prototxt should name it. Its weights never change, so it
 * keeps them in the form that its kernel reads. A second bottom is added to the result, and an
 * activation is applied, as the kernel writes. It runs forward, on the CPU.
 */
class PlannedConvLayer : public EConvLayer<float> {
 public:
  using Blobs = vector<Blob<float>*>;
  using EConvLayer<float>::EConvLayer;

  const char* type() const override { return "_PlannedConv"; }
  int MaxBottomBlobs() const override { return 2; }
  int ExactNumTopBlobs() const override { return 1; }
  bool EqualNumBottomTopBlobs() const override { return false; }
  void Reshape(const Blobs& bottom, const Blobs& top) override;

  // `budget` holds the bytes that the net's layers may still spend on prepared weights.
  void Plan(kernels::Activation activation, kernels::Precision precision,
            std::shared_ptr<int64_t> budget) {
    activation_ = activation;
    precision_ = precision;
    budget_ = std::move(budget);
  }

  // After Reshape: whether the top may take the memory of this, its first bottom.
  bool MayOverwrite(const Blob<float>& input) { return KernelFor(input).predicts_in_place(); }

 protected:
  void Forward_cpu(const Blobs& bottom, const Blobs& top) override;
  void Forward_gpu(const Blobs& bottom, const Blobs& top) override { Forward_cpu(bottom, top); }

 private:
  const kernels::ConvKernel<float>& KernelFor(const Blob<float>& input);
  void ChooseKernel();

  kernels::Activation activation_;
  kernels::Precision precision_ = kernels::Precision::kFull;
  std::shared_ptr<int64_t> budget_ = std::make_shared<int64_t>(0);
  vector<int> planned_shape_;
  std::unique_ptr<kernels::ConvKernel<float>> kernel_;
  kernels::Preparation prepared_as_;
  std::unique_ptr<Blob<float>> prepared_;
};

}  // namespace caffe

#endif  // CAFFE_PLANNED_CONV_LAYER_HPP_
