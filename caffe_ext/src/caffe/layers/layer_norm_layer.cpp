#include "caffe/layers/layer_norm_layer.hpp"

#include "caffe/kernels/threads.hpp"

namespace caffe {
namespace {

constexpr int kPositions = 128;  // handled together, so that the loops along them vectorise

// Calls body(first position, count, for_each) for each run of positions. for_each(visit) calls
// visit(index, position in the run) for all their channels.
template <typename Body>
void ForEachRunOfPositions(kernels::Channels s, Body body) {
  const int64_t runs = kernels::DivideUp(s.inner, kPositions);
  kernels::ForEach(s.outer * runs, s.channels * kPositions, [=](int64_t item, int) {
    const int64_t n = item / runs, first = item % runs * kPositions;
    const int count = std::min<int64_t>(kPositions, s.inner - first);
    body(n * s.inner + first, count, [=](auto visit) {
      for (int64_t c = 0; c < s.channels; ++c) {
        const int64_t start = (n * s.channels + c) * s.inner + first;
#pragma omp simd
        for (int j = 0; j < count; ++j) visit(start + j, j);
      }
    });
  });
}

}  // namespace

template <typename Dtype>
void LayerNormLayer<Dtype>::Reshape(const vector<Blob<Dtype>*>& bottom,
                                    const vector<Blob<Dtype>*>& top) {
  CHECK_GE(bottom[0]->num_axes(), 2) << "The input must have channels.";
  shape_ = {bottom[0]->shape(0), bottom[0]->shape(1), bottom[0]->count(2)};
  top[0]->ReshapeLike(*bottom[0]);
  normalized_.ReshapeLike(*bottom[0]);
  inverse_deviation_.Reshape(vector<int>{int(shape_.outer * shape_.inner)});
}

template <typename Dtype>
void LayerNormLayer<Dtype>::Forward_cpu(const vector<Blob<Dtype>*>& bottom,
                                        const vector<Blob<Dtype>*>& top) {
  const Dtype* x = bottom[0]->cpu_data();
  Dtype *y = top[0]->mutable_cpu_data(), *inverses = inverse_deviation_.mutable_cpu_data();
  const Dtype eps = this->layer_param_.layer_norm_param().eps(), share = Dtype(1) / shape_.channels;
  ForEachRunOfPositions(shape_, [=](int64_t first, int count, auto for_each) {
    Dtype mean[kPositions] = {}, variance[kPositions] = {}, *inverse = inverses + first;
    for_each([&](int64_t i, int j) { mean[j] += share * x[i]; });
    for_each([&](int64_t i, int j) { variance[j] += share * (x[i] - mean[j]) * (x[i] - mean[j]); });
    for (int j = 0; j < count; ++j) inverse[j] = 1 / std::sqrt(variance[j] + eps);
    for_each([&](int64_t i, int j) { y[i] = (x[i] - mean[j]) * inverse[j]; });
  });
  if (!this->layer_param_.propagate_down_size() || this->layer_param_.propagate_down(0))
    normalized_.CopyFrom(*top[0]);
}

template <typename Dtype>
void LayerNormLayer<Dtype>::Backward_cpu(const vector<Blob<Dtype>*>& top,
                                         const vector<bool>& propagate_down,
                                         const vector<Blob<Dtype>*>& bottom) {
  if (!propagate_down[0]) return;
  const Dtype *y = normalized_.cpu_data(), *dy = top[0]->cpu_diff(),
              *inverses = inverse_deviation_.cpu_data();
  Dtype* dx = bottom[0]->mutable_cpu_diff();
  const Dtype share = Dtype(1) / shape_.channels;
  ForEachRunOfPositions(shape_, [=](int64_t first, int, auto for_each) {
    Dtype mean[kPositions] = {}, along[kPositions] = {};
    for_each([&](int64_t i, int j) {
      mean[j] += share * dy[i];
      along[j] += share * dy[i] * y[i];
    });
    for_each([&](int64_t i, int j) {
      dx[i] = (dy[i] - mean[j] - y[i] * along[j]) * inverses[first + j];
    });
  });
}

#ifdef CPU_ONLY
STUB_GPU(LayerNormLayer);
#endif

INSTANTIATE_CLASS(LayerNormLayer);
REGISTER_LAYER_CLASS(LayerNorm);

}  // namespace caffe
