#include "caffe/layers/l1_loss_layer.hpp"

namespace caffe {

template <typename Dtype>
void L1LossLayer<Dtype>::Reshape(const vector<Blob<Dtype>*>& bottom,
                                 const vector<Blob<Dtype>*>& top) {
  LossLayer<Dtype>::Reshape(bottom, top);
  CHECK_EQ(bottom[0]->count(), bottom[1]->count()) << "Give one target for each prediction.";
  difference_.ReshapeLike(*bottom[0]);
}

template <typename Dtype>
void L1LossLayer<Dtype>::Forward_cpu(const vector<Blob<Dtype>*>& bottom,
                                     const vector<Blob<Dtype>*>& top) {
  caffe_sub(difference_.count(), bottom[0]->cpu_data(), bottom[1]->cpu_data(),
            difference_.mutable_cpu_data());
  top[0]->mutable_cpu_data()[0] = difference_.asum_data() / bottom[0]->shape(0);
}

template <typename Dtype>
void L1LossLayer<Dtype>::Backward_cpu(const vector<Blob<Dtype>*>& top,
                                      const vector<bool>& propagate_down,
                                      const vector<Blob<Dtype>*>& bottom) {
  for (int i : {0, 1}) {
    if (!propagate_down[i]) continue;
    caffe_cpu_sign(difference_.count(), difference_.cpu_data(), bottom[i]->mutable_cpu_diff());
    bottom[i]->scale_diff((i == 0 ? 1 : -1) * top[0]->cpu_diff()[0] / bottom[0]->shape(0));
  }
}

#ifdef CPU_ONLY
STUB_GPU(L1LossLayer);
#endif

INSTANTIATE_CLASS(L1LossLayer);
REGISTER_LAYER_CLASS(L1Loss);

}  // namespace caffe
