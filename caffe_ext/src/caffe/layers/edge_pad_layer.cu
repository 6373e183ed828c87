#include "caffe/kernels/launch.cuh"
#include "caffe/layers/edge_pad_layer.hpp"

namespace caffe {
namespace {

struct PaddedAxis {
  int64_t in, out, before;

  constexpr int64_t Source(int64_t cell) const {
    return std::clamp<int64_t>(cell - before, 0, in - 1);
  }
  // The output cells that copy an input cell run from its First() to the next one's.
  constexpr int64_t First(int64_t cell) const {
    return cell == 0 ? 0 : cell == in ? out : std::clamp<int64_t>(cell + before, 0, out);
  }
};

template <typename T>
__global__ void RepeatEdges(int64_t count, PaddedAxis rows, PaddedAxis cols, const T* x, T* y) {
  FOR_EACH_INDEX(index, count) {
    const int64_t line = index / cols.out, plane = line / rows.out;
    y[index] = x[(plane * rows.in + rows.Source(line % rows.out)) * cols.in +
                 cols.Source(index % cols.out)];
  }
}

template <typename T>
__global__ void SumEdges(int64_t count, PaddedAxis rows, PaddedAxis cols, const T* dy, T* dx) {
  FOR_EACH_INDEX(index, count) {
    const int64_t line = index / cols.in, plane = line / rows.in;
    const int64_t row = line % rows.in, col = index % cols.in;
    T sum = 0;
    for (int64_t i = rows.First(row); i < rows.First(row + 1); ++i) {
      for (int64_t j = cols.First(col); j < cols.First(col + 1); ++j) {
        sum += dy[(plane * rows.out + i) * cols.out + j];
      }
    }
    dx[index] = sum;
  }
}

template <typename Dtype>
std::pair<PaddedAxis, PaddedAxis> PaddedAxes(const EdgePadParameter& pad, const Blob<Dtype>& bottom,
                                             const Blob<Dtype>& top) {
  return {{bottom.height(), top.height(), pad.top()}, {bottom.width(), top.width(), pad.left()}};
}

}  // namespace

template <typename Dtype>
void EdgePadLayer<Dtype>::Forward_gpu(const vector<Blob<Dtype>*>& bottom,
                                      const vector<Blob<Dtype>*>& top) {
  const auto [rows, cols] = PaddedAxes(this->layer_param_.edge_pad_param(), *bottom[0], *top[0]);
  kernels::gpu::Launch(RepeatEdges<Dtype>, top[0]->count(), rows, cols, bottom[0]->gpu_data(),
                       top[0]->mutable_gpu_data());
}

template <typename Dtype>
void EdgePadLayer<Dtype>::Backward_gpu(const vector<Blob<Dtype>*>& top,
                                       const vector<bool>& propagate_down,
                                       const vector<Blob<Dtype>*>& bottom) {
  if (!propagate_down[0]) return;
  const auto [rows, cols] = PaddedAxes(this->layer_param_.edge_pad_param(), *bottom[0], *top[0]);
  kernels::gpu::Launch(SumEdges<Dtype>, bottom[0]->count(), rows, cols, top[0]->gpu_diff(),
                       bottom[0]->mutable_gpu_diff());
}

INSTANTIATE_LAYER_GPU_FUNCS(EdgePadLayer);

}  // namespace caffe
