#include "caffe/kernels/launch.cuh"
#include "caffe/layers/layer_norm_layer.hpp"

namespace caffe {
namespace {

template <typename T>
__global__ void NormalizePositions(int64_t count, kernels::Channels s, T eps, const T* x, T* y,
                                   T* inverses) {
  FOR_EACH_INDEX(position, count) {
    const int64_t first = position / s.inner * s.channels * s.inner + position % s.inner;
    const int64_t last = first + s.channels * s.inner;
    T mean = 0, variance = 0;
    for (int64_t i = first; i < last; i += s.inner) mean += x[i] / s.channels;
    for (int64_t i = first; i < last; i += s.inner)
      variance += (x[i] - mean) * (x[i] - mean) / s.channels;
    inverses[position] = 1 / std::sqrt(variance + eps);
    for (int64_t i = first; i < last; i += s.inner) y[i] = (x[i] - mean) * inverses[position];
  }
}

template <typename T>
__global__ void NormalizeBackward(int64_t count, kernels::Channels s, const T* y, const T* inverses,
                                  const T* dy, T* dx) {
  FOR_EACH_INDEX(position, count) {
    const int64_t first = position / s.inner * s.channels * s.inner + position % s.inner;
    const int64_t last = first + s.channels * s.inner;
    T mean = 0, along = 0;
    for (int64_t i = first; i < last; i += s.inner) {
      mean += dy[i] / s.channels;
      along += dy[i] * y[i] / s.channels;
    }
    for (int64_t i = first; i < last; i += s.inner)
      dx[i] = (dy[i] - mean - y[i] * along) * inverses[position];
  }
}

}  // namespace

template <typename Dtype>
void LayerNormLayer<Dtype>::Forward_gpu(const vector<Blob<Dtype>*>& bottom,
                                        const vector<Blob<Dtype>*>& top) {
  const Dtype eps = this->layer_param_.layer_norm_param().eps();
  kernels::gpu::Launch(NormalizePositions<Dtype>, inverse_deviation_.count(), shape_, eps,
                       bottom[0]->gpu_data(), top[0]->mutable_gpu_data(),
                       inverse_deviation_.mutable_gpu_data());
  if (!this->layer_param_.propagate_down_size() || this->layer_param_.propagate_down(0))
    normalized_.CopyFrom(*top[0]);
}

template <typename Dtype>
void LayerNormLayer<Dtype>::Backward_gpu(const vector<Blob<Dtype>*>& top,
                                         const vector<bool>& propagate_down,
                                         const vector<Blob<Dtype>*>& bottom) {
  if (!propagate_down[0]) return;
  kernels::gpu::Launch(NormalizeBackward<Dtype>, inverse_deviation_.count(), shape_,
                       normalized_.gpu_data(), inverse_deviation_.gpu_data(), top[0]->gpu_diff(),
                       bottom[0]->mutable_gpu_diff());
}

INSTANTIATE_LAYER_GPU_FUNCS(LayerNormLayer);

}  // namespace caffe
