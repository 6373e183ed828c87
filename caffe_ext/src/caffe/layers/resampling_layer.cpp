#include "caffe/layers/resampling_layer.hpp"

#include <numeric>

#include "caffe/kernels/threads.hpp"
#include "caffe/kernels/workspace.hpp"

namespace caffe {
namespace {

// Each output row is mixed from whole input rows first, which vectorises, and then along itself.
template <typename T>
void Resample(int64_t planes, typename TapTable<T>::View rows, typename TapTable<T>::View cols,
              int64_t height, int64_t width, const T* x, T fill, bool accumulate, T* y) {
  const int64_t per_thread = kernels::RoundUp(width, 16) + 16;
  T* lines = kernels::Workspace<T>(kernels::Slot::kPerThread, per_thread * kernels::Threads());
  kernels::ForEach(planes * rows.size, width + cols.size, [=](int64_t item, int thread) {
    const int first = rows.starts[item % rows.size], last = rows.starts[item % rows.size + 1];
    T *line = lines + thread * per_thread, *out = y + item * cols.size;
    std::fill_n(line, width, T(0));
    for (int tap = first; tap < last; ++tap) {
      const T *in = x + (item / rows.size * height + rows.cells[tap]) * width,
              weight = rows.weights[tap];
#pragma omp simd
      for (int j = 0; j < width; ++j) line[j] += weight * in[j];
    }
    for (int j = 0; j < cols.size; ++j) {
      T sum = first == last || cols.starts[j] == cols.starts[j + 1] ? fill : 0;
      for (int tap = cols.starts[j]; tap < cols.starts[j + 1]; ++tap) {
        sum += cols.weights[tap] * line[cols.cells[tap]];
      }
      out[j] = accumulate ? out[j] + sum : sum;
    }
  });
}

}  // namespace

template <typename Dtype>
void TapTable<Dtype>::Set(int size, vector<Tap> taps) {
  std::stable_sort(taps.begin(), taps.end(),
                   [](const Tap& a, const Tap& b) { return a.to < b.to; });
  starts.Reshape(vector<int>{size + 1});
  cells.Reshape(vector<int>{int(taps.size()) + 1});
  weights.Reshape(cells.shape());
  int* counts = starts.mutable_cpu_data();
  std::fill_n(counts, size + 1, 0);
  for (int i = 0; i < taps.size(); ++i) {
    ++counts[taps[i].to + 1];
    cells.mutable_cpu_data()[i] = taps[i].from;
    weights.mutable_cpu_data()[i] = taps[i].weight;
  }
  std::partial_sum(counts, counts + size + 1, counts);
}

template <typename Dtype>
void ResamplingLayer<Dtype>::Reshape(const vector<Blob<Dtype>*>& bottom,
                                     const vector<Blob<Dtype>*>& top) {
  CHECK_NE(bottom[0], top[0]) << type() << " cannot work in place; rename its top.";
  vector<int> sizes;
  for (const Blob<Dtype>* blob : bottom) {
    CHECK(blob->num_axes() == 4 && blob->count(2) > 0)
        << "The input must be num x channels x height x width.";
    sizes.insert(sizes.end(), {blob->height(), blob->width()});
  }
  sizes.resize(4);
  for (int axis = 0; axis < 2 && sizes != sizes_; ++axis) {
    sizes_.clear();  // the tables are whole again only at the end
    vector<AxisTaps> parts = Taps(axis, sizes[axis], sizes[2 + axis]);
    tables_[axis].resize(parts.size());
    for (int i = 0; i < parts.size(); ++i) {
      shared_ptr<Tables>& tables = tables_[axis][i];
      if (!tables) tables.reset(new Tables);  // else its memory serves again, on a GPU too
      tables->forward.Set(parts[i].size, parts[i].taps);
      for (Tap& tap : parts[i].taps) std::swap(tap.to, tap.from);
      tables->backward.Set(sizes[axis], parts[i].taps);
    }
  }
  sizes_ = sizes;
  const int64_t batch = int64_t(bottom[0]->num()) * tables_[0].size() * tables_[1].size();
  CHECK_LE(batch, INT_MAX) << "The batch would be too large.";
  const auto size = [&](int axis) { return tables_[axis][0]->forward.starts.count() - 1; };
  top[0]->Reshape(batch, bottom[0]->channels(), size(0), size(1));
}

template <typename Dtype>
void ResamplingLayer<Dtype>::Forward_cpu(const vector<Blob<Dtype>*>& bottom,
                                         const vector<Blob<Dtype>*>& top) {
  const int64_t planes = bottom[0]->count(0, 2);
  Dtype* y = top[0]->mutable_cpu_data();
  for (const auto& rows : tables_[0]) {
    for (const auto& cols : tables_[1]) {
      Resample<Dtype>(planes, rows->forward.cpu(), cols->forward.cpu(), sizes_[0], sizes_[1],
                      bottom[0]->cpu_data(), fill(), false, y);
      y += planes * top[0]->count(2);
    }
  }
}

template <typename Dtype>
void ResamplingLayer<Dtype>::Backward_cpu(const vector<Blob<Dtype>*>& top,
                                          const vector<bool>& propagate_down,
                                          const vector<Blob<Dtype>*>& bottom) {
  if (bottom.size() > 1 && propagate_down[1]) {  // it gives only its size
    caffe_set(bottom[1]->count(), Dtype(0), bottom[1]->mutable_cpu_diff());
  }
  if (!propagate_down[0]) return;
  const int64_t planes = bottom[0]->count(0, 2);
  const Dtype* dy = top[0]->cpu_diff();
  bool accumulate = false;
  for (const auto& rows : tables_[0]) {
    for (const auto& cols : tables_[1]) {
      Resample<Dtype>(planes, rows->backward.cpu(), cols->backward.cpu(), top[0]->height(),
                      top[0]->width(), dy, 0, accumulate, bottom[0]->mutable_cpu_diff());
      dy += planes * top[0]->count(2);
      accumulate = true;
    }
  }
}

#ifdef CPU_ONLY
STUB_GPU(ResamplingLayer);
#endif

INSTANTIATE_CLASS(ResamplingLayer);

}  // namespace caffe
