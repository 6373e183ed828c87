// For training on a GPU: a frozen BatchNorm, and the Scale and ReLU that follow it in place, become
// one pass. The layers keep their places, options and weights, so snapshots are the same.
#include "binding.hpp"
#include "caffe/kernels/gpu.hpp"
#include "caffe/layers/activation_layer.hpp"

namespace caffe::python {
namespace {

#ifndef CPU_ONLY

// Stands where a layer stood whose work another does.
class IdleLayer : public Layer<float> {
 public:
  using Blobs = vector<Blob<float>*>;

  explicit IdleLayer(Layer<float>& replaced) : Layer<float>(replaced.layer_param()) {
    blobs_ = replaced.blobs();
    for (int i = 0; i < blobs_.size(); ++i) {
      set_param_propagate_down(i, replaced.param_propagate_down(i));
    }
  }
  const char* type() const override { return layer_param_.type().c_str(); }
  void Reshape(const Blobs&, const Blobs&) override {}

 protected:
  void Forward_cpu(const Blobs&, const Blobs&) override { LOG(FATAL) << "It is fused for a GPU."; }
  void Backward_cpu(const Blobs& top, const vector<bool>&, const Blobs& bottom) override {
    Forward_cpu(bottom, top);
  }
  void Forward_gpu(const Blobs&, const Blobs&) override {}
  void Backward_gpu(const Blobs&, const vector<bool>&, const Blobs&) override {}
};

// In the Scale's place.
class FusedNormLayer : public IdleLayer {
 public:
  FusedNormLayer(Layer<float>& norm, Layer<float>& scale, kernels::Activation activation)
      : IdleLayer(scale),
        statistics_(norm.blobs()),
        epsilon_(norm.layer_param().batch_norm_param().eps()),
        activation_(activation) {}
  void Reshape(const Blobs& bottom, const Blobs&) override { kept_.ReshapeLike(*bottom[0]); }

 protected:
  void Forward_gpu(const Blobs&, const Blobs& top) override {
    kernels::gpu::NormForward(Shape(), Norm(), top[0]->mutable_gpu_data(),
                              kept_.mutable_gpu_data());
  }
  void Backward_gpu(const Blobs& top, const vector<bool>&, const Blobs&) override {
    kernels::gpu::NormBackward(Shape(), Norm(), kept_.gpu_data(), top[0]->mutable_gpu_diff(),
                               Gradient(0), Gradient(1));
  }

 private:
  kernels::Channels Shape() const { return {kept_.shape(0), kept_.shape(1), kept_.count(2)}; }
  kernels::gpu::FrozenNorm Norm() const {
    const float* shift = blobs_.size() > 1 ? blobs_[1]->gpu_data() : nullptr;
    return {statistics_[0]->gpu_data(),
            statistics_[1]->gpu_data(),
            statistics_[2]->gpu_data(),
            blobs_[0]->gpu_data(),
            shift,
            epsilon_,
            activation_};
  }
  float* Gradient(int index) {
    return param_propagate_down(index) ? blobs_[index]->mutable_gpu_diff() : nullptr;
  }

  vector<shared_ptr<Blob<float>>> statistics_;
  float epsilon_;
  kernels::Activation activation_;
  Blob<float> kept_;
};

// Returns how many were fused.
int FuseNorms(Net<float>& net) {
  auto& layers = const_cast<vector<shared_ptr<Layer<float>>>&>(net.layers());
  int count = 0;
  for (int i = 0; i + 1 < layers.size(); ++i) {
    const vector<Blob<float>*>& map = net.top_vecs()[i];
    const auto is_in_place = [&](int index, const string& type) {
      return index < layers.size() && layers[index]->type() == type &&
             net.bottom_vecs()[index] == map && net.top_vecs()[index] == map &&
             layers[index]->loss(0) == 0;
    };
    if (!is_in_place(i, "BatchNorm") || !is_in_place(i + 1, "Scale")) continue;
    const bool is_frozen = layers[i]->layer_param().batch_norm_param().use_global_stats();
    const ScaleParameter& scale = layers[i + 1]->layer_param().scale_param();
    if (!is_frozen || scale.axis() != 1 || scale.num_axes() != 1) continue;
    const bool activates = is_in_place(i + 2, "ReLU") || is_in_place(i + 2, "ReLU6");
    const kernels::Activation activation =
        activates ? ActivationOf(layers[i + 2]->layer_param()) : kernels::Activation();
    layers[i + 1].reset(new FusedNormLayer(*layers[i], *layers[i + 1], activation));
    layers[i].reset(new IdleLayer(*layers[i]));
    if (activates) layers[i + 2].reset(new IdleLayer(*layers[i + 2]));
    ++count;
  }
  return count;
}

#else

int FuseNorms(Net<float>&) { return 0; }

#endif

}  // namespace

void BindFusedNorms(py::module_& m) { m.def("fuse_norms", FuseNorms); }

}  // namespace caffe::python
