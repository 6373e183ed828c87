#include "caffe/kernels/launch.cuh"
#include "caffe/layers/resampling_layer.hpp"

namespace caffe {
namespace {

template <typename T>
__global__ void ResampleCells(int64_t count, typename TapTable<T>::View rows,
                              typename TapTable<T>::View cols, int64_t height, int64_t width,
                              const T* x, T fill, bool accumulate, T* y) {
  FOR_EACH_INDEX(index, count) {
    const int64_t j = index % cols.size, i = index / cols.size % rows.size;
    const T* plane = x + index / cols.size / rows.size * height * width;
    T sum = rows.starts[i] == rows.starts[i + 1] || cols.starts[j] == cols.starts[j + 1] ? fill : 0;
    for (int s = rows.starts[i]; s < rows.starts[i + 1]; ++s) {
      for (int t = cols.starts[j]; t < cols.starts[j + 1]; ++t) {
        sum += rows.weights[s] * cols.weights[t] * plane[rows.cells[s] * width + cols.cells[t]];
      }
    }
    y[index] = accumulate ? y[index] + sum : sum;
  }
}

template <typename T>
void ResampleOnGpu(int64_t planes, typename TapTable<T>::View rows, typename TapTable<T>::View cols,
                   int64_t height, int64_t width, const T* x, T fill, bool accumulate, T* y) {
  kernels::gpu::Launch(ResampleCells<T>, planes * rows.size * cols.size, rows, cols, height, width,
                       x, fill, accumulate, y);
}

}  // namespace

template <typename Dtype>
void ResamplingLayer<Dtype>::Forward_gpu(const vector<Blob<Dtype>*>& bottom,
                                         const vector<Blob<Dtype>*>& top) {
  const int64_t planes = bottom[0]->count(0, 2);
  Dtype* y = top[0]->mutable_gpu_data();
  for (const auto& rows : tables_[0]) {
    for (const auto& cols : tables_[1]) {
      ResampleOnGpu<Dtype>(planes, rows->forward.gpu(), cols->forward.gpu(), sizes_[0], sizes_[1],
                           bottom[0]->gpu_data(), fill(), false, y);
      y += planes * top[0]->count(2);
    }
  }
}

template <typename Dtype>
void ResamplingLayer<Dtype>::Backward_gpu(const vector<Blob<Dtype>*>& top,
                                          const vector<bool>& propagate_down,
                                          const vector<Blob<Dtype>*>& bottom) {
  if (bottom.size() > 1 && propagate_down[1]) {  // it gives only its size
    caffe_gpu_set(bottom[1]->count(), Dtype(0), bottom[1]->mutable_gpu_diff());
  }
  if (!propagate_down[0]) return;
  const int64_t planes = bottom[0]->count(0, 2);
  const Dtype* dy = top[0]->gpu_diff();
  bool accumulate = false;
  for (const auto& rows : tables_[0]) {
    for (const auto& cols : tables_[1]) {
      ResampleOnGpu<Dtype>(planes, rows->backward.gpu(), cols->backward.gpu(), top[0]->height(),
                           top[0]->width(), dy, 0, accumulate, bottom[0]->mutable_gpu_diff());
      dy += planes * top[0]->count(2);
      accumulate = true;
    }
  }
}

INSTANTIATE_LAYER_GPU_FUNCS(ResamplingLayer);

}  // namespace caffe
