#include "caffe/kernels/launch.cuh"
#include "caffe/layers/shuffle_channel_layer.hpp"

namespace caffe {
namespace {

template <typename T>
__global__ void ShuffleCells(int64_t count, kernels::Channels s, int64_t groups, const T* x, T* y) {
  FOR_EACH_INDEX(i, count)
  y[i] = x[ShuffledFrom(i / s.inner, s.channels, groups) * s.inner + i % s.inner];
}

}  // namespace

template <typename Dtype>
void ShuffleChannelLayer<Dtype>::Forward_gpu(const vector<Blob<Dtype>*>& bottom,
                                             const vector<Blob<Dtype>*>& top) {
  kernels::gpu::Launch(ShuffleCells<Dtype>, top[0]->count(), shape_, groups_, bottom[0]->gpu_data(),
                       top[0]->mutable_gpu_data());
}

template <typename Dtype>
void ShuffleChannelLayer<Dtype>::Backward_gpu(const vector<Blob<Dtype>*>& top,
                                              const vector<bool>& propagate_down,
                                              const vector<Blob<Dtype>*>& bottom) {
  if (!propagate_down[0]) return;
  kernels::gpu::Launch(ShuffleCells<Dtype>, top[0]->count(), shape_, shape_.channels / groups_,
                       top[0]->gpu_diff(), bottom[0]->mutable_gpu_diff());
}

INSTANTIATE_LAYER_GPU_FUNCS(ShuffleChannelLayer);

}  // namespace caffe
