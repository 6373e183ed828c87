#ifndef CAFFE_PLANNED_CONV_LAYER_HPP_
#define CAFFE_PLANNED_CONV_LAYER_HPP_

#include <optional>

#include "caffe/kernels/block.hpp"
#include "caffe/layers/econv_layer.hpp"

namespace caffe {

/**
 * @brief The predictor's convolution; no prototxt should name it. Its weights never change, so it
 * keeps them in the form that its kernel reads. A second bottom is added to the result, and an
 * activation is applied, as the kernel writes. It only runs forward.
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
  bool MayOverwrite(const Blob<float>& input) {
    return Caffe::mode() == Caffe::CPU && !block_ && KernelFor(input).predicts_in_place();
  }

  // The layers of a block that ends with this one, and the blob that the first of them reads.
  struct Members {
    PlannedConvLayer *expand, *depthwise, *project;
    Blob<float>* input;

    vector<PlannedConvLayer*> all() const;
  };
  bool IsPointwise();
  bool IsDepthwise();
  // Decides, for the size that its layers have now, whether a block runs as one. Its last layer
  // then does the work of all, and the others' tops stay empty.
  static void Fuse(const Members& members, bool fits);
  bool is_in_block() const { return block_.has_value(); }
  bool is_idle() const { return block_ && block_->all().back() != this; }

  // A 1x1 layer may read the two bottoms of the Axpy before it, and do that layer's work too.
  // Decides that for their present size; null says that they do not fit each other.
  bool TakeOverGate(const Blobs* gate_and_map);
  bool is_gated() const { return gate_and_map_; }

 protected:
  void Forward_cpu(const Blobs& bottom, const Blobs& top) override;
  void Forward_gpu(const Blobs& bottom, const Blobs& top) override;

 private:
  const kernels::ConvKernel<float>& KernelFor(const Blob<float>& input);
  void PrepareWeightsFor(const kernels::ConvKernel<float>& kernel);
  const float* bias() const { return bias_term_ ? blobs_[1]->cpu_data() : nullptr; }
  const kernels::RowProduct* AsRowProduct();
  bool MayFuse() const;
  void PredictBlock(const float* residual, float* y);
  void PredictGated(const float* residual, float* y);

  kernels::Activation activation_;
  kernels::Precision precision_ = kernels::Precision::kFull;
  std::shared_ptr<int64_t> budget_ = std::make_shared<int64_t>(0);
  vector<int> planned_shape_;
  std::unique_ptr<kernels::ConvKernel<float>> kernel_;
  kernels::Preparation prepared_as_;
  std::unique_ptr<Blob<float>> prepared_;
  std::optional<Members> block_;
  const Blobs* gate_and_map_ = nullptr;
  std::optional<kernels::RowProduct> row_product_;
};

}  // namespace caffe

#endif  // CAFFE_PLANNED_CONV_LAYER_HPP_
