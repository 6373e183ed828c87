#include "caffe/layers/planned_conv_layer.hpp"

#include "caffe/kernels/gpu_choice.hpp"

namespace caffe {

void PlannedConvLayer::Reshape(const Blobs& bottom, const Blobs& top) {
  EConvLayer<float>::Reshape({bottom[0]}, top);
  CHECK(bottom.size() == 1 || bottom[1]->shape() == top[0]->shape())
      << "It gives " << top[0]->shape_string() << ", which cannot be added to "
      << bottom[1]->shape_string() << ". Use a size that the net allows.";
}

void PlannedConvLayer::PrepareWeightsFor(const kernels::ConvKernel<float>& kernel) {
  const kernels::Preparation wanted = kernel.preparation();
  if (prepared_ && wanted.form == prepared_as_.form) return;
  if (prepared_) *budget_ += prepared_as_.size * sizeof(float);
  prepared_.reset();
  const int64_t bytes = wanted.size * sizeof(float);
  if (bytes == 0 || bytes > *budget_ || wanted.size > INT_MAX) return;
  auto prepared = std::make_unique<Blob<float>>(vector<int>{int(wanted.size)});
  if (Caffe::mode() == Caffe::CPU) {
    kernel.Prepare(blobs_[0]->cpu_data(), prepared->mutable_cpu_data());
  } else {
    kernel.Prepare(blobs_[0]->gpu_data(), prepared->mutable_gpu_data());
  }
  prepared_ = std::move(prepared);
  prepared_as_ = wanted;
  *budget_ -= bytes;
}

const kernels::ConvKernel<float>& PlannedConvLayer::KernelFor(const Blob<float>& input) {
  if (input.shape() != planned_shape_) {
    planned_shape_.clear();  // in case this fails
    kernel_ = kernels::ChooseConvKernel<float>(PlanarShape(), precision_);
    PrepareWeightsFor(*kernel_);
    planned_shape_ = input.shape();
  }
  return *kernel_;
}

vector<PlannedConvLayer*> PlannedConvLayer::Members::all() const {
  vector<PlannedConvLayer*> present;
  for (PlannedConvLayer* layer : {expand, depthwise, project}) {
    if (layer) present.push_back(layer);
  }
  return present;
}

bool PlannedConvLayer::IsPointwise() {
  const kernels::ConvShape s = PlanarShape();
  const auto keeps = [](const kernels::Window& w) {
    return w.kernel == 1 && w.stride == 1 && w.pad == 0 && w.in == w.out;
  };
  return s.groups == 1 && keeps(s.rows) && keeps(s.cols);
}

bool PlannedConvLayer::IsDepthwise() { return kernels::CanFuse(PlanarShape()); }

bool PlannedConvLayer::MayFuse() const {
  return Caffe::mode() == Caffe::CPU && kernels::ForcedKernel().empty() &&
         precision_ == kernels::Precision::kFull;
}

bool PlannedConvLayer::TakeOverGate(const Blobs* gate_and_map) {
  gate_and_map_ = nullptr;
  if (!gate_and_map || !MayFuse()) return false;
  const Blob<float>&gate = *gate_and_map->at(0), &map = *gate_and_map->at(1);
  if (kernels::PaysToGate(map.width(), gate.width())) gate_and_map_ = gate_and_map;
  return is_gated();
}

void PlannedConvLayer::Fuse(const Members& members, bool fits) {
  const bool may = fits && members.depthwise->MayFuse();
  const bool fuses = may && kernels::PaysToFuse(members.depthwise->PlanarShape());
  for (PlannedConvLayer* layer : members.all()) {
    layer->block_ = fuses ? std::optional(members) : std::nullopt;
  }
}

const kernels::RowProduct* PlannedConvLayer::AsRowProduct() {
  if (!row_product_) {
    row_product_.emplace(kernels::ChosenInstructionSet().isa, num_output_, channels_,
                         blobs_[0]->cpu_data(), bias(), activation_);
  }
  return &*row_product_;
}

void PlannedConvLayer::PredictBlock(const float* residual, float* y) {
  const auto [expand, depthwise, project, input] = *block_;
  const kernels::MobileBlock block{expand ? expand->AsRowProduct() : nullptr,
                                   depthwise->PlanarShape(),
                                   depthwise->blobs_[0]->cpu_data(),
                                   {depthwise->bias(), nullptr, depthwise->activation_},
                                   project ? project->AsRowProduct() : nullptr,
                                   residual};
  kernels::PredictBlock(kernels::ChosenInstructionSet().isa, block, input->cpu_data(), y);
}

void PlannedConvLayer::PredictGated(const float* residual, float* y) {
  const Blob<float>&gate = *gate_and_map_->at(0), &map = *gate_and_map_->at(1);
  const kernels::GatedProjection gated{map.num(),     map.height(), map.width(),    gate.cpu_data(),
                                       gate.height(), gate.width(), AsRowProduct(), residual};
  kernels::PredictGated(kernels::ChosenInstructionSet().isa, gated, map.cpu_data(), y);
}

void PlannedConvLayer::Forward_cpu(const Blobs& bottom, const Blobs& top) {
  if (is_idle()) return;
  const float* residual = bottom.size() > 1 ? bottom[1]->cpu_data() : nullptr;
  if (block_) return PredictBlock(residual, top[0]->mutable_cpu_data());
  if (is_gated()) return PredictGated(residual, top[0]->mutable_cpu_data());
  const kernels::ConvKernel<float>& kernel = KernelFor(*bottom[0]);
  kernel.Predict(bottom[0]->cpu_data(), blobs_[0]->cpu_data(),
                 prepared_ ? prepared_->cpu_data() : nullptr, {bias(), residual, activation_},
                 top[0]->mutable_cpu_data());
}

void PlannedConvLayer::Forward_gpu(const Blobs& bottom, const Blobs& top) {
#ifdef CPU_ONLY
  NO_GPU;
#else
  const kernels::Finish<float> finish{bias_term_ ? blobs_[1]->gpu_data() : nullptr,
                                      bottom.size() > 1 ? bottom[1]->gpu_data() : nullptr,
                                      activation_};
  const auto kernel = kernels::gpu::ChosenConv(PlanarShape());
  planned_shape_.clear();  // the CPU's kernel no longer has its weights
  PrepareWeightsFor(*kernel);
  kernel->Predict(bottom[0]->gpu_data(), blobs_[0]->gpu_data(),
                  prepared_ ? prepared_->gpu_data() : nullptr, finish, top[0]->mutable_gpu_data());
#endif
}

}  // namespace caffe
