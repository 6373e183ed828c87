// Our layers on each device, over a seeded sweep of options: the backward pass against numeric
// gradients, and the forward pass against the CPU's.
#include <google/protobuf/text_format.h>

#include <random>

#include "caffe/filler.hpp"
#include "caffe/layer_factory.hpp"
#include "caffe/test/test_caffe_main.hpp"
#include "caffe/test/test_gradient_check_util.hpp"

namespace caffe {

template <typename Device>
class LayerGradientTest : public MultiDeviceTest<Device> {
 protected:
  using Dtype = typename Device::Dtype;

  int Draw(int low, int high) { return low + random_() % (high - low + 1); }

  template <typename Options>
  void DrawWindow(Options* options) {
    options->set_kernel_h(Draw(1, 3));
    options->set_kernel_w(Draw(1, 3));
    options->set_stride_h(Draw(1, 2));
    options->set_stride_w(Draw(1, 3));
    options->set_est_h(Draw(1, 3));
    options->set_est_w(Draw(1, 2));
    options->set_pad_h(Draw(0, options->kernel_h() - 1));
    options->set_pad_w(Draw(0, options->kernel_w() - 1));
  }

  void Check(const string& type, LayerParameter param) {
    // Distinct values further apart than the step, so that no maximum changes hands.
    Blob<Dtype> bottom(1, 2, Draw(7, 8), Draw(5, 7)), top, on_cpu;
    Dtype* x = bottom.mutable_cpu_data();
    for (int i = 0; i < bottom.count(); ++i) x[i] = 0.03 * i - 1;
    std::shuffle(x, x + bottom.count(), random_);
    param.set_type(type);
    const auto layer = LayerRegistry<Dtype>::CreateLayer(param);
    GradientChecker<Dtype>(1e-2, 1e-3).CheckGradientExhaustive(layer.get(), {&bottom}, {&top});
    layer->Forward({&bottom}, {&top});
    Caffe::set_mode(Caffe::CPU);
    layer->Forward({&bottom}, {&on_cpu});
    for (int i = 0; i < top.count(); ++i)
      ASSERT_NEAR(top.cpu_data()[i], on_cpu.cpu_data()[i], 1e-4);
    Caffe::set_mode(Device::device);
  }

  std::mt19937 random_;
};

TYPED_TEST_CASE(LayerGradientTest, TestDtypesAndDevices);

TYPED_TEST(LayerGradientTest, EConv) {
  for (int i = 0; i < 12; ++i) {
    LayerParameter param;
    ConvolutionParameter* conv = param.mutable_convolution_param();
    this->DrawWindow(conv);
    conv->set_num_output(2);
    conv->set_group(this->Draw(1, 2));
    conv->mutable_weight_filler()->set_type("gaussian");
    conv->mutable_bias_filler()->set_type("gaussian");
    this->Check("EConv", param);
  }
}

TYPED_TEST(LayerGradientTest, Deconvolution) {
  LayerParameter param;
  ConvolutionParameter* conv = param.mutable_convolution_param();
  conv->add_kernel_size(2);
  conv->set_stride_h(2);
  conv->set_stride_w(1);
  conv->set_num_output(2);
  conv->mutable_weight_filler()->set_type("gaussian");
  conv->mutable_bias_filler()->set_type("gaussian");
  this->Check("Deconvolution", param);
}

TYPED_TEST(LayerGradientTest, EPool) {
  for (int i = 0; i < 24; ++i) {
    LayerParameter param;
    PoolingParameter* pool = param.mutable_pooling_param();
    this->DrawWindow(pool);
    pool->set_pool(i % 2 ? PoolingParameter::MAX : PoolingParameter::AVE);
    pool->set_round_mode(i % 3 ? PoolingParameter::CEIL : PoolingParameter::FLOOR);
    if (i % 5 == 0) pool->set_overhang(2);
    this->Check("EPool", param);
  }
}

TYPED_TEST(LayerGradientTest, EdgePad) {
  LayerParameter param;
  param.mutable_edge_pad_param()->set_top(2);
  param.mutable_edge_pad_param()->set_left(-1);
  param.mutable_edge_pad_param()->set_right(1);
  this->Check("EdgePad", param);
}

TYPED_TEST(LayerGradientTest, ModernLayers) {
  const std::pair<string, string> layers[] = {
      {"GELU", ""},
      {"HardSigmoid", ""},
      {"HardSwish", ""},
      {"SiLU", ""},
      {"Pad", "pad_param { top: 1 left: -1 right: 2 }"},
      {"Resize", "resize_param { mode: NEAREST scale: 2 }"},
      {"Resize", "resize_param { scale: 2 }"},
      {"Interp", "interp_param { zoom_factor: 2 }"},
      {"ShuffleChannel", "shuffle_channel_param { group: 2 }"},
      {"ConvolutionDepthwise", "convolution_param { kernel_size: 3 pad: 1 stride: 2 }"},
      {"PhaseMean", "pooling_param { est_h: 2 est_w: 3 }"},
      {"Pad", "pad_param { mode: REFLECT top: 2 right: 4 est: 2 }"},
      {"Resize", "resize_param { factor: 0.7 }"},
      {"LogSoftmax", ""},
      {"GroupNorm", "group_norm_param { group: 2 eps: 0.5 }"},
      {"GroupNorm", "group_norm_param { eps: 0.5 est_h: 2 est_w: 1 }"},
      {"EPool", "pooling_param { pool: AVE kernel_size: 3 stride: 2 same: LOWER }"},
  };
  for (const auto& [type, options] : layers) {
    SCOPED_TRACE(type + " " + options);
    LayerParameter param;
    ASSERT_TRUE(google::protobuf::TextFormat::ParseFromString(options, &param));
    this->Check(type, param);
  }
}

TYPED_TEST(LayerGradientTest, Axpy) {
  using Dtype = typename TypeParam::Dtype;
  Blob<Dtype> gate(2, 2, 2, 3), map(2, 2, 5, 4), added(2, 2, 5, 4), top;
  GaussianFiller<Dtype> filler{FillerParameter()};
  for (Blob<Dtype>* blob : {&gate, &map, &added}) filler.Fill(blob);
  LayerParameter param;
  param.set_type("Axpy");
  GradientChecker<Dtype>(1e-2, 1e-3)
      .CheckGradientExhaustive(LayerRegistry<Dtype>::CreateLayer(param).get(),
                               {&gate, &map, &added}, {&top});
}

TYPED_TEST(LayerGradientTest, L1Loss) {
  using Dtype = typename TypeParam::Dtype;
  Blob<Dtype> prediction(2, 2, 1, 1), target(2, 2, 1, 1), loss;
  const Dtype values[] = {0.5, -1, 2, -0.25};
  std::copy_n(values, 4, prediction.mutable_cpu_data());
  LayerParameter param;
  param.set_type("L1Loss");
  param.add_loss_weight(3);
  const auto layer = LayerRegistry<Dtype>::CreateLayer(param);
  GradientChecker<Dtype>(1e-2, 1e-3)
      .CheckGradientExhaustive(layer.get(), {&prediction, &target}, {&loss});
  layer->Forward({&prediction, &target}, {&loss});
  EXPECT_NEAR(loss.cpu_data()[0], 3.75 / 2, 1e-6);
}

}  // namespace caffe
