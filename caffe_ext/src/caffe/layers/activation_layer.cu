#include "caffe/kernels/launch.cuh"
#include "caffe/layers/activation_layer.hpp"

namespace caffe {
namespace {

template <typename T>
__global__ void ActivateEach(int64_t count, kernels::Activation function, const T* x, T* y) {
  FOR_EACH_INDEX(i, count) y[i] = function.Value(function.kind, x[i]);
}

template <typename T>
__global__ void SlopeEach(int64_t count, kernels::Activation function, const T* x, const T* dy,
                          T* dx) {
  FOR_EACH_INDEX(i, count) dx[i] = dy[i] * function.Slope(function.kind, x[i]);
}

}  // namespace

template <typename Dtype>
void ActivationLayer<Dtype>::Forward_gpu(const vector<Blob<Dtype>*>& bottom,
                                         const vector<Blob<Dtype>*>& top) {
  if (KeepsInput(bottom, top)) input_.CopyFrom(*bottom[0], false, true);
  kernels::gpu::Launch(ActivateEach<Dtype>, top[0]->count(), function_, bottom[0]->gpu_data(),
                       top[0]->mutable_gpu_data());
}

template <typename Dtype>
void ActivationLayer<Dtype>::Backward_gpu(const vector<Blob<Dtype>*>& top,
                                          const vector<bool>& propagate_down,
                                          const vector<Blob<Dtype>*>& bottom) {
  if (!propagate_down[0]) return;
  const Blob<Dtype>& input = KeepsInput(bottom, top) ? input_ : *bottom[0];
  kernels::gpu::Launch(SlopeEach<Dtype>, top[0]->count(), function_, input.gpu_data(),
                       top[0]->gpu_diff(), bottom[0]->mutable_gpu_diff());
}

INSTANTIATE_LAYER_GPU_FUNCS(ActivationLayer);

}  // namespace caffe
