#include "caffe/kernels/launch.cuh"
#include "caffe/layers/axpy_layer.hpp"

namespace caffe {
namespace {

template <typename T>
__global__ void GateCells(int64_t count, GateShape s, const T* a, const T* x, const T* added,
                          T* y) {
  FOR_EACH_INDEX(index, count) {
    const int64_t row = index / s.width % s.height % s.rows, col = index % s.width % s.cols;
    y[index] =
        a[(index / s.area() * s.rows + row) * s.cols + col] * x[index] + (added ? added[index] : 0);
  }
}

template <typename T>
__global__ void SumGatedCells(int64_t count, GateShape s, const T* x, const T* dy, T* da) {
  FOR_EACH_INDEX(index, count) {
    const int64_t first = index / s.cols / s.rows * s.area();
    T sum = 0;
    for (int64_t i = index / s.cols % s.rows; i < s.height; i += s.rows) {
      for (int64_t j = index % s.cols; j < s.width; j += s.cols) {
        sum += x[first + i * s.width + j] * dy[first + i * s.width + j];
      }
    }
    da[index] = sum;
  }
}

}  // namespace

template <typename Dtype>
void AxpyLayer<Dtype>::Forward_gpu(const vector<Blob<Dtype>*>& bottom,
                                   const vector<Blob<Dtype>*>& top) {
  const Dtype* added = bottom.size() > 2 ? bottom[2]->gpu_data() : nullptr;
  kernels::gpu::Launch(GateCells<Dtype>, top[0]->count(), shape_, bottom[0]->gpu_data(),
                       bottom[1]->gpu_data(), added, top[0]->mutable_gpu_data());
}

template <typename Dtype>
void AxpyLayer<Dtype>::Backward_gpu(const vector<Blob<Dtype>*>& top,
                                    const vector<bool>& propagate_down,
                                    const vector<Blob<Dtype>*>& bottom) {
  const Dtype *dy = top[0]->gpu_diff(), *nothing = nullptr;
  if (propagate_down[0]) {
    kernels::gpu::Launch(SumGatedCells<Dtype>, bottom[0]->count(), shape_, bottom[1]->gpu_data(),
                         dy, bottom[0]->mutable_gpu_diff());
  }
  if (propagate_down[1]) {
    kernels::gpu::Launch(GateCells<Dtype>, top[0]->count(), shape_, bottom[0]->gpu_data(), dy,
                         nothing, bottom[1]->mutable_gpu_diff());
  }
  if (bottom.size() > 2 && propagate_down[2])
    caffe_copy(top[0]->count(), dy, bottom[2]->mutable_gpu_diff());
}

INSTANTIATE_LAYER_GPU_FUNCS(AxpyLayer);

}  // namespace caffe
