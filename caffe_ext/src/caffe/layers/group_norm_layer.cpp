#include "caffe/layers/group_norm_layer.hpp"

#include "caffe/kernels/threads.hpp"
#include "caffe/util/layer_options.hpp"

namespace caffe {

template <typename Dtype>
void GroupNormLayer<Dtype>::Reshape(const vector<Blob<Dtype>*>& bottom,
                                    const vector<Blob<Dtype>*>& top) {
  const GroupNormParameter& param = this->layer_param_.group_norm_param();
  const Blob<Dtype>& x = *bottom[0];
  CHECK_NE(bottom[0], top[0]) << "GroupNorm cannot work in place; rename its top.";
  CHECK_EQ(x.num_axes(), 4) << "The input must be num x channels x height x width.";
  CHECK(param.group() > 0 && x.channels() % param.group() == 0)
      << "group must divide the " << x.channels() << " channels.";
  parts_ = {x.count(0, 2),     x.channels() / param.group(), x.height(),
            x.width(),         EquivalentStride(param, 0),   EquivalentStride(param, 1),
            Dtype(param.eps())};
  top[0]->ReshapeLike(x);
  inverse_deviation_.Reshape(x.num(), x.channels(), parts_.est_h, parts_.est_w);
  means_.Reshape(vector<int>{inverse_deviation_.count(), 2});
}

template <typename Dtype>
void GroupNormLayer<Dtype>::Forward_cpu(const vector<Blob<Dtype>*>& bottom,
                                        const vector<Blob<Dtype>*>& top) {
  const Dtype* x = bottom[0]->cpu_data();
  Dtype *y = top[0]->mutable_cpu_data(), *inverses = inverse_deviation_.mutable_cpu_data();
  double* means = means_.mutable_cpu_data();
  const int64_t cells = top[0]->count(2) / parts_.phases() + 1;
  kernels::ForEach(parts_.count(), cells,
                   [&](int64_t part, int) { parts_.TakeMeans(part, x, x, means); });
  kernels::ForEach(parts_.count(), cells,
                   [&](int64_t part, int) { parts_.Forward(part, means, x, y, inverses); });
}

template <typename Dtype>
void GroupNormLayer<Dtype>::Backward_cpu(const vector<Blob<Dtype>*>& top,
                                         const vector<bool>& propagate_down,
                                         const vector<Blob<Dtype>*>& bottom) {
  if (!propagate_down[0]) return;
  normalized_.ReshapeLike(*bottom[0]);
  Forward_cpu(bottom, {&normalized_});
  const Dtype *y = normalized_.cpu_data(), *dy = top[0]->cpu_diff(),
              *inverses = inverse_deviation_.cpu_data();
  Dtype* dx = bottom[0]->mutable_cpu_diff();
  double* means = means_.mutable_cpu_data();
  const int64_t cells = top[0]->count(2) / parts_.phases() + 1;
  kernels::ForEach(parts_.count(), cells,
                   [&](int64_t part, int) { parts_.TakeMeans(part, dy, y, means); });
  kernels::ForEach(parts_.count(), cells,
                   [&](int64_t part, int) { parts_.Backward(part, means, y, inverses, dy, dx); });
}

#ifdef CPU_ONLY
STUB_GPU(GroupNormLayer);
#endif

INSTANTIATE_CLASS(GroupNormLayer);
REGISTER_LAYER_CLASS(GroupNorm);

}  // namespace caffe
