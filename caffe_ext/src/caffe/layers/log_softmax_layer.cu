#include "caffe/kernels/launch.cuh"
#include "caffe/layers/log_softmax_layer.hpp"

namespace caffe {
namespace {

template <typename T>
__global__ void LogSoftmaxForward(int64_t count, LogSoftmaxOfPosition<T> each, const T* x, T* y) {
  FOR_EACH_INDEX(position, count) { each.Forward(position, x, y); }
}

template <typename T>
__global__ void LogSoftmaxBackward(int64_t count, LogSoftmaxOfPosition<T> each, const T* y,
                                   const T* dy, T* dx) {
  FOR_EACH_INDEX(position, count) { each.Backward(position, y, dy, dx); }
}

}  // namespace

template <typename Dtype>
void LogSoftmaxLayer<Dtype>::Forward_gpu(const vector<Blob<Dtype>*>& bottom,
                                         const vector<Blob<Dtype>*>& top) {
  kernels::gpu::Launch(LogSoftmaxForward<Dtype>, position_.s.outer * position_.s.inner, position_,
                       bottom[0]->gpu_data(), top[0]->mutable_gpu_data());
}

template <typename Dtype>
void LogSoftmaxLayer<Dtype>::Backward_gpu(const vector<Blob<Dtype>*>& top,
                                          const vector<bool>& propagate_down,
                                          const vector<Blob<Dtype>*>& bottom) {
  if (!propagate_down[0]) return;
  kernels::gpu::Launch(LogSoftmaxBackward<Dtype>, position_.s.outer * position_.s.inner, position_,
                       top[0]->gpu_data(), top[0]->gpu_diff(), bottom[0]->mutable_gpu_diff());
}

INSTANTIATE_LAYER_GPU_FUNCS(LogSoftmaxLayer);

}  // namespace caffe
