#include "caffe/layers/log_softmax_layer.hpp"

#include "caffe/kernels/threads.hpp"

namespace caffe {

template <typename Dtype>
void LogSoftmaxLayer<Dtype>::Reshape(const vector<Blob<Dtype>*>& bottom,
                                     const vector<Blob<Dtype>*>& top) {
  CHECK_NE(bottom[0], top[0]) << "LogSoftmax cannot work in place; rename its top.";
  CHECK_GE(bottom[0]->num_axes(), 2) << "The input must have channels.";
  position_.s = {bottom[0]->shape(0), bottom[0]->shape(1), bottom[0]->count(2)};
  top[0]->ReshapeLike(*bottom[0]);
}

template <typename Dtype>
void LogSoftmaxLayer<Dtype>::Forward_cpu(const vector<Blob<Dtype>*>& bottom,
                                         const vector<Blob<Dtype>*>& top) {
  const Dtype* x = bottom[0]->cpu_data();
  Dtype* y = top[0]->mutable_cpu_data();
  kernels::ForEach(position_.s.outer * position_.s.inner, position_.s.channels,
                   [&](int64_t position, int) { position_.Forward(position, x, y); });
}

template <typename Dtype>
void LogSoftmaxLayer<Dtype>::Backward_cpu(const vector<Blob<Dtype>*>& top,
                                          const vector<bool>& propagate_down,
                                          const vector<Blob<Dtype>*>& bottom) {
  if (!propagate_down[0]) return;
  const Dtype *y = top[0]->cpu_data(), *dy = top[0]->cpu_diff();
  Dtype* dx = bottom[0]->mutable_cpu_diff();
  kernels::ForEach(position_.s.outer * position_.s.inner, position_.s.channels,
                   [&](int64_t position, int) { position_.Backward(position, y, dy, dx); });
}

#ifdef CPU_ONLY
STUB_GPU(LogSoftmaxLayer);
#endif

INSTANTIATE_CLASS(LogSoftmaxLayer);
REGISTER_LAYER_CLASS(LogSoftmax);

}  // namespace caffe
