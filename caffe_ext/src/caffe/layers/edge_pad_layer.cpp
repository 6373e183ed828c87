#include "caffe/layers/edge_pad_layer.hpp"

#include "caffe/kernels/threads.hpp"

namespace caffe {

template <typename Dtype>
void EdgePadLayer<Dtype>::LayerSetUp(const vector<Blob<Dtype>*>& bottom,
                                     const vector<Blob<Dtype>*>& top) {
  CHECK_NE(bottom[0], top[0]) << "EdgePad cannot work in place; rename its top.";
}

template <typename Dtype>
void EdgePadLayer<Dtype>::Reshape(const vector<Blob<Dtype>*>& bottom,
                                  const vector<Blob<Dtype>*>& top) {
  CHECK(bottom[0]->num_axes() == 4 && bottom[0]->count(2) > 0)
      << "The input must be num x channels x height x width.";
  const EdgePadParameter& pad = this->layer_param_.edge_pad_param();
  const int64_t height = int64_t(bottom[0]->height()) + pad.top() + pad.bottom();
  const int64_t width = int64_t(bottom[0]->width()) + pad.left() + pad.right();
  CHECK(std::min(height, width) > 0 && std::max(height, width) <= INT_MAX)
      << "The output would be " << height << " x " << width
      << "; check the pads and the input size.";
  top[0]->Reshape(bottom[0]->num(), bottom[0]->channels(), height, width);
}

template <typename Dtype>
template <typename Visit>
void EdgePadLayer<Dtype>::ForEachCell(const Blob<Dtype>& bottom, const Blob<Dtype>& top,
                                      Visit visit) const {
  const EdgePadParameter& pad = this->layer_param_.edge_pad_param();
  const int64_t height = bottom.height(), width = bottom.width();
  const int64_t rows = top.height(), cols = top.width(), above = pad.top(), left = pad.left();
  kernels::ForEach(bottom.count(0, 2), rows * cols, [&](int64_t plane, int) {
    for (int64_t i = 0; i < rows; ++i) {
      const int64_t row = plane * height + std::clamp<int64_t>(i - above, 0, height - 1);
      for (int64_t j = 0; j < cols; ++j) {
        visit(row * width + std::clamp<int64_t>(j - left, 0, width - 1),
              (plane * rows + i) * cols + j);
      }
    }
  });
}

template <typename Dtype>
void EdgePadLayer<Dtype>::Forward_cpu(const vector<Blob<Dtype>*>& bottom,
                                      const vector<Blob<Dtype>*>& top) {
  const Dtype* x = bottom[0]->cpu_data();
  Dtype* y = top[0]->mutable_cpu_data();
  ForEachCell(*bottom[0], *top[0], [=](int64_t from, int64_t to) { y[to] = x[from]; });
}

template <typename Dtype>
void EdgePadLayer<Dtype>::Backward_cpu(const vector<Blob<Dtype>*>& top,
                                       const vector<bool>& propagate_down,
                                       const vector<Blob<Dtype>*>& bottom) {
  if (!propagate_down[0]) return;
  const Dtype* dy = top[0]->cpu_diff();
  Dtype* dx = bottom[0]->mutable_cpu_diff();
  caffe_set(bottom[0]->count(), Dtype(0), dx);
  ForEachCell(*bottom[0], *top[0], [=](int64_t from, int64_t to) { dx[from] += dy[to]; });
}

#ifdef CPU_ONLY
STUB_GPU(EdgePadLayer);
#endif

INSTANTIATE_CLASS(EdgePadLayer);
REGISTER_LAYER_CLASS(EdgePad);

}  // namespace caffe
