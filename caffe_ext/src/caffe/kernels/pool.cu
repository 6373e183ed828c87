// Pooling with a thread for each output cell. Going backward there is one for each input cell,
// which gathers from the windows that hold it.
#include <cfloat>

#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"

namespace caffe::kernels::gpu {
namespace {

// Calls visit(index in the plane) for the taps of window (i, j) in row order.
template <typename Visit>
__device__ void ForAllTaps(const Windows& s, int i, int j, Visit visit) {
  const Range rows = s.rows.Taps(i), cols = s.cols.Taps(j);
  for (int u = rows.begin; u < rows.end; ++u) {
    for (int v = cols.begin; v < cols.end; ++v) {
      visit(s.rows.Input(i, u) * s.cols.in + s.cols.Input(j, v));
    }
  }
}

template <typename T>
__global__ void Pool(int64_t count, PoolShape s, const T* x, T* y) {
  FOR_EACH_INDEX(index, count) {
    const T* plane = x + index / s.out_area() * s.in_area();
    const int cell = index % s.out_area(), i = cell / s.cols.out, j = cell % s.cols.out;
    T result = s.is_max ? -FLT_MAX : 0;
    ForAllTaps(s, i, j, [&](int64_t at) {
      result = !s.is_max ? result + plane[at] : plane[at] > result ? plane[at] : result;
    });
    y[index] = s.is_max ? result : result / (s.CountedTaps(s.rows, i) * s.CountedTaps(s.cols, j));
  }
}

// The cell of each window's first maximum; -1 if it has none.
template <typename T>
__global__ void FindMaxima(int64_t count, PoolShape s, const T* x, int* maxima) {
  FOR_EACH_INDEX(index, count) {
    const T* plane = x + index / s.out_area() * s.in_area();
    const int cell = index % s.out_area();
    T largest = -FLT_MAX;
    int place = -1;
    ForAllTaps(s, cell / s.cols.out, cell % s.cols.out, [&](int64_t at) {
      if (plane[at] > largest) largest = plane[place = at];
    });
    maxima[index] = place;
  }
}

template <typename T>
__global__ void Unpool(int64_t count, PoolShape s, const int* maxima, const T* dy, T* dx) {
  FOR_EACH_INDEX(index, count) {
    const int64_t plane = index / s.in_area();
    const int cell = index % s.in_area(), row = cell / s.cols.in, col = cell % s.cols.in;
    T sum = 0;
    for (int u = 0; u < s.rows.kernel; ++u) {
      const int i = s.rows.Reader(row, u);
      for (int v = 0; i >= 0 && v < s.cols.kernel; ++v) {
        const int j = s.cols.Reader(col, v);
        if (j < 0) continue;
        const int64_t window = (plane * s.rows.out + i) * s.cols.out + j;
        if (!s.is_max) {
          sum += dy[window] / (s.CountedTaps(s.rows, i) * s.CountedTaps(s.cols, j));
        } else if (maxima[window] == cell) {
          sum += dy[window];
        }
      }
    }
    dx[index] = sum;
  }
}

}  // namespace

template <typename T>
void PoolForward(const PoolShape& shape, const T* x, T* y) {
  Launch(Pool<T>, shape.planes * shape.out_area(), shape, x, y);
}

template <typename T>
void PoolBackward(const PoolShape& shape, const T* x, const T* dy, T* dx) {
  const int64_t windows = shape.planes * shape.out_area();
  int* maxima = shape.is_max ? static_cast<int*>(Workspace(windows * sizeof(int))) : nullptr;
  if (shape.is_max) Launch(FindMaxima<T>, windows, shape, x, maxima);
  Launch(Unpool<T>, shape.planes * shape.in_area(), shape, maxima, dy, dx);
}

template void PoolForward(const PoolShape&, const float*, float*);
template void PoolForward(const PoolShape&, const double*, double*);
template void PoolBackward(const PoolShape&, const float*, const float*, float*);
template void PoolBackward(const PoolShape&, const double*, const double*, double*);

}  // namespace caffe::kernels::gpu
