#include "caffe/kernels/gpu.hpp"
#include "caffe/layers/epool_layer.hpp"

namespace caffe {

template <typename Dtype>
void EPoolLayer<Dtype>::Forward_gpu(const vector<Blob<Dtype>*>& bottom,
                                    const vector<Blob<Dtype>*>& top) {
  kernels::gpu::PoolForward(shape_, bottom[0]->gpu_data(), top[0]->mutable_gpu_data());
  if (top.size() > 1) WriteIndices(*bottom[0], top[1]);
}

template <typename Dtype>
void EPoolLayer<Dtype>::Backward_gpu(const vector<Blob<Dtype>*>& top,
                                     const vector<bool>& propagate_down,
                                     const vector<Blob<Dtype>*>& bottom) {
  if (!propagate_down[0]) return;
  kernels::gpu::PoolBackward(shape_, bottom[0]->gpu_data(), top[0]->gpu_diff(),
                             bottom[0]->mutable_gpu_diff());
}

INSTANTIATE_LAYER_GPU_FUNCS(EPoolLayer);

}  // namespace caffe
