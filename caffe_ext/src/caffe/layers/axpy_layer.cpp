#include "caffe/layers/axpy_layer.hpp"

#include "caffe/kernels/threads.hpp"
#include "caffe/kernels/workspace.hpp"

namespace caffe {
namespace {

// Calls visit(plane, the gate's row, a scratch line of the map's width) for each row of each gate.
template <typename T, typename Visit>
void ForEachGateRow(GateShape s, Visit visit) {
  const int64_t per_thread = kernels::RoundUp(s.width, 16) + 16;
  T* lines = kernels::Workspace<T>(kernels::Slot::kPerThread, per_thread * kernels::Threads());
  kernels::ForEach(s.planes * s.rows, s.area() / s.rows + 1, [=](int64_t item, int thread) {
    visit(item / s.rows, item % s.rows, lines + thread * per_thread);
  });
}

template <typename T>
void Gate(GateShape s, const T* a, const T* x, const T* added, T* y) {
  ForEachGateRow<T>(s, [=](int64_t plane, int row, T* line) {
    std::copy_n(a + (plane * s.rows + row) * s.cols, std::min(s.cols, s.width), line);
    for (int j = s.cols; j < s.width; ++j) line[j] = line[j - s.cols];
    for (int64_t i = row; i < s.height; i += s.rows) {
      const int64_t first = plane * s.area() + i * s.width;
#pragma omp simd
      for (int j = 0; j < s.width; ++j) y[first + j] = line[j] * x[first + j];
      for (int j = 0; added && j < s.width; ++j) y[first + j] += added[first + j];
    }
  });
}

template <typename T>
void GateGradient(GateShape s, const T* x, const T* dy, T* da) {
  ForEachGateRow<T>(s, [=](int64_t plane, int row, T* line) {
    std::fill_n(line, s.width, T(0));
    for (int64_t i = row; i < s.height; i += s.rows) {
      const int64_t first = plane * s.area() + i * s.width;
#pragma omp simd
      for (int j = 0; j < s.width; ++j) line[j] += x[first + j] * dy[first + j];
    }
    T* sums = da + (plane * s.rows + row) * s.cols;
    std::fill_n(sums, s.cols, T(0));
    for (int j = 0; j < s.width; ++j) sums[j % s.cols] += line[j];
  });
}

}  // namespace

template <typename Dtype>
void AxpyLayer<Dtype>::Reshape(const vector<Blob<Dtype>*>& bottom,
                               const vector<Blob<Dtype>*>& top) {
  const Blob<Dtype>&gate = *bottom[0], &x = *bottom[1];
  CHECK_NE(bottom[0], top[0]) << "Axpy cannot work in place; rename its top.";
  CHECK(x.num_axes() == 4 && gate.count() > 0 && gate.num() == x.num() &&
        gate.channels() == x.channels())
      << "The gate, " << gate.shape_string() << ", must have the num and channels of the map, "
      << x.shape_string() << ".";
  CHECK(bottom.size() == 2 || bottom[2]->shape() == x.shape())
      << "The second and third bottoms must have one shape.";
  shape_ = {x.count(0, 2), x.height(), x.width(), gate.height(), gate.width()};
  top[0]->ReshapeLike(x);
}

template <typename Dtype>
void AxpyLayer<Dtype>::Forward_cpu(const vector<Blob<Dtype>*>& bottom,
                                   const vector<Blob<Dtype>*>& top) {
  const Dtype* added = bottom.size() > 2 ? bottom[2]->cpu_data() : nullptr;
  Gate(shape_, bottom[0]->cpu_data(), bottom[1]->cpu_data(), added, top[0]->mutable_cpu_data());
}

template <typename Dtype>
void AxpyLayer<Dtype>::Backward_cpu(const vector<Blob<Dtype>*>& top,
                                    const vector<bool>& propagate_down,
                                    const vector<Blob<Dtype>*>& bottom) {
  const Dtype *dy = top[0]->cpu_diff(), *nothing = nullptr;
  if (propagate_down[0]) {
    GateGradient(shape_, bottom[1]->cpu_data(), dy, bottom[0]->mutable_cpu_diff());
  }
  if (propagate_down[1]) {
    Gate(shape_, bottom[0]->cpu_data(), dy, nothing, bottom[1]->mutable_cpu_diff());
  }
  if (bottom.size() > 2 && propagate_down[2])
    caffe_copy(top[0]->count(), dy, bottom[2]->mutable_cpu_diff());
}

#ifdef CPU_ONLY
STUB_GPU(AxpyLayer);
#endif

INSTANTIATE_CLASS(AxpyLayer);
REGISTER_LAYER_CLASS(Axpy);

}  // namespace caffe
