#include "caffe/layers/shuffle_channel_layer.hpp"

#include "caffe/kernels/threads.hpp"

namespace caffe {
namespace {

template <typename T>
void Shuffle(kernels::Channels s, int64_t groups, const T* x, T* y) {
  kernels::ForEach(s.outer * s.channels, s.inner, [=](int64_t plane, int) {
    std::copy_n(x + ShuffledFrom(plane, s.channels, groups) * s.inner, s.inner,
                y + plane * s.inner);
  });
}

}  // namespace

template <typename Dtype>
void ShuffleChannelLayer<Dtype>::Reshape(const vector<Blob<Dtype>*>& bottom,
                                         const vector<Blob<Dtype>*>& top) {
  CHECK_NE(bottom[0], top[0]) << "ShuffleChannel cannot work in place; rename its top.";
  CHECK_GE(bottom[0]->num_axes(), 2) << "The input must have channels.";
  shape_ = {bottom[0]->shape(0), bottom[0]->shape(1), bottom[0]->count(2)};
  groups_ = this->layer_param_.shuffle_channel_param().group();
  CHECK(groups_ > 0 && shape_.channels % groups_ == 0)
      << "group must divide the " << shape_.channels << " channels.";
  top[0]->ReshapeLike(*bottom[0]);
}

template <typename Dtype>
void ShuffleChannelLayer<Dtype>::Forward_cpu(const vector<Blob<Dtype>*>& bottom,
                                             const vector<Blob<Dtype>*>& top) {
  Shuffle(shape_, groups_, bottom[0]->cpu_data(), top[0]->mutable_cpu_data());
}

template <typename Dtype>
void ShuffleChannelLayer<Dtype>::Backward_cpu(const vector<Blob<Dtype>*>& top,
                                              const vector<bool>& propagate_down,
                                              const vector<Blob<Dtype>*>& bottom) {
  if (!propagate_down[0]) return;
  Shuffle(shape_, shape_.channels / groups_, top[0]->cpu_diff(), bottom[0]->mutable_cpu_diff());
}

#ifdef CPU_ONLY
STUB_GPU(ShuffleChannelLayer);
#endif

INSTANTIATE_CLASS(ShuffleChannelLayer);
REGISTER_LAYER_CLASS(ShuffleChannel);

}  // namespace caffe
