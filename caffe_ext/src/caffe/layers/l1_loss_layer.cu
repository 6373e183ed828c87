#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"
#include "caffe/layers/l1_loss_layer.hpp"

namespace caffe {
namespace {

template <typename T>
__global__ void Subtract(int64_t count, const T* a, const T* b, T scale, T* difference, T* loss) {
  FOR_EACH_INDEX(i, count) {
    difference[i] = a[i] - b[i];
    loss[i] = scale * (difference[i] < 0 ? -difference[i] : difference[i]);
  }
}

template <typename T>
__global__ void ScaledSign(int64_t count, const T* x, T scale, T* y) {
  FOR_EACH_INDEX(i, count) y[i] = scale * ((x[i] > 0) - (x[i] < 0));
}

}  // namespace

template <typename Dtype>
void L1LossLayer<Dtype>::Forward_gpu(const vector<Blob<Dtype>*>& bottom,
                                     const vector<Blob<Dtype>*>& top) {
  Dtype* losses = difference_.mutable_gpu_diff();  // otherwise unused
  kernels::gpu::Launch(Subtract<Dtype>, difference_.count(), bottom[0]->gpu_data(),
                       bottom[1]->gpu_data(), Dtype(1) / bottom[0]->shape(0),
                       difference_.mutable_gpu_data(), losses);
  caffe_gpu_memset(sizeof(Dtype), 0, top[0]->mutable_gpu_data());
  kernels::gpu::SumChannels({1, 1, difference_.count()}, losses, top[0]->mutable_gpu_data());
}

template <typename Dtype>
void L1LossLayer<Dtype>::Backward_gpu(const vector<Blob<Dtype>*>& top,
                                      const vector<bool>& propagate_down,
                                      const vector<Blob<Dtype>*>& bottom) {
  for (int i : {0, 1}) {
    if (!propagate_down[i]) continue;
    const Dtype scale = (i == 0 ? 1 : -1) * top[0]->cpu_diff()[0] / bottom[0]->shape(0);
    kernels::gpu::Launch(ScaledSign<Dtype>, difference_.count(), difference_.gpu_data(), scale,
                         bottom[i]->mutable_gpu_diff());
  }
}

INSTANTIATE_LAYER_GPU_FUNCS(L1LossLayer);

}  // namespace caffe
