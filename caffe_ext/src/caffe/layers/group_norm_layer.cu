#include "caffe/kernels/launch.cuh"
#include "caffe/layers/group_norm_layer.hpp"

namespace caffe {
namespace {

template <typename T>
__global__ void MeansOfParts(int64_t count, GroupNormParts<T> parts, const T* a, const T* b,
                             double* means) {
  FOR_EACH_INDEX(part, count) { parts.TakeMeans(part, a, b, means); }
}

template <typename T>
__global__ void GroupNormForward(int64_t count, GroupNormParts<T> parts, const double* means,
                                 const T* x, T* y, T* inverses) {
  FOR_EACH_INDEX(part, count) { parts.Forward(part, means, x, y, inverses); }
}

template <typename T>
__global__ void GroupNormBackward(int64_t count, GroupNormParts<T> parts, const double* means,
                                  const T* y, const T* inverses, const T* dy, T* dx) {
  FOR_EACH_INDEX(part, count) { parts.Backward(part, means, y, inverses, dy, dx); }
}

}  // namespace

template <typename Dtype>
void GroupNormLayer<Dtype>::Forward_gpu(const vector<Blob<Dtype>*>& bottom,
                                        const vector<Blob<Dtype>*>& top) {
  const Dtype* x = bottom[0]->gpu_data();
  kernels::gpu::Launch(MeansOfParts<Dtype>, parts_.count(), parts_, x, x,
                       means_.mutable_gpu_data());
  kernels::gpu::Launch(GroupNormForward<Dtype>, parts_.count(), parts_, means_.gpu_data(), x,
                       top[0]->mutable_gpu_data(), inverse_deviation_.mutable_gpu_data());
}

template <typename Dtype>
void GroupNormLayer<Dtype>::Backward_gpu(const vector<Blob<Dtype>*>& top,
                                         const vector<bool>& propagate_down,
                                         const vector<Blob<Dtype>*>& bottom) {
  if (!propagate_down[0]) return;
  normalized_.ReshapeLike(*bottom[0]);
  Forward_gpu(bottom, {&normalized_});
  const Dtype *y = normalized_.gpu_data(), *dy = top[0]->gpu_diff();
  kernels::gpu::Launch(MeansOfParts<Dtype>, parts_.count(), parts_, dy, y,
                       means_.mutable_gpu_data());
  kernels::gpu::Launch(GroupNormBackward<Dtype>, parts_.count(), parts_, means_.gpu_data(), y,
                       inverse_deviation_.gpu_data(), dy, bottom[0]->mutable_gpu_diff());
}

INSTANTIATE_LAYER_GPU_FUNCS(GroupNormLayer);

}  // namespace caffe
