// Pooling with a thread for each output position. Going backward there is one for each input
// position, which gathers from the windows that hold it.
#include <cfloat>

#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"
#include "caffe/kernels/taps.cuh"

namespace caffe::kernels::gpu {
namespace {

// What an average divides by. Few windows touch the border, and only they pay for the divisions.
__device__ int CountedTaps(const PoolShape& s, const Window& w, int position) {
  const bool is_inside = w.Input(position, 0) >= 0 && w.Input(position, w.kernel - 1) < w.in;
  return is_inside ? w.kernel : s.CountedTaps(w, position);
}

template <typename T>
__global__ void Pool(int64_t count, PoolShape s, Planes planes, const T* x, T* y) {
  FOR_EACH_INDEX(index, count) {
    const auto [plane, i, j] = planes.Locate(index);
    const T* input = x + plane * s.in_area();
    if (s.is_max) {
      T largest = -FLT_MAX;
      ForEachTapOnInput(s, i, j, [&](int, int at) { largest = std::max(largest, input[at]); });
      y[index] = largest;
    } else {
      T sum = 0;
      ForEachTapOnInput(s, i, j, [&](int, int at) { sum += input[at]; });
      y[index] = sum / (CountedTaps(s, s.rows, i) * CountedTaps(s, s.cols, j));
    }
  }
}

// The tap of each window's first maximum; -1 if it has none.
template <typename T>
__global__ void FindMaxima(int64_t count, PoolShape s, Planes planes, const T* x, int* maxima) {
  FOR_EACH_INDEX(index, count) {
    const auto [plane, i, j] = planes.Locate(index);
    const T* input = x + plane * s.in_area();
    T largest = -FLT_MAX;
    int winner = -1;
    ForEachTapOnInput(s, i, j, [&](int tap, int at) {
      winner = input[at] > largest ? tap : winner;
      largest = std::max(largest, input[at]);
    });
    maxima[index] = winner;
  }
}

template <typename T>
__global__ void Unpool(int64_t count, PoolShape s, Planes planes, Readers readers,
                       const int* maxima, const T* dy, T* dx) {
  FOR_EACH_INDEX(index, count) {
    const Planes::Position at = planes.Locate(index);
    T sum = 0;
    readers.ForEach(at.row, at.col, [&](int tap, int i, int j) {
      const int window = (at.plane * s.rows.out + i) * s.cols.out + j;
      const T gradient = dy[window];
      if (s.is_max) {
        sum += maxima[window] == tap ? gradient : 0;
      } else {
        sum += gradient / (CountedTaps(s, s.rows, i) * CountedTaps(s, s.cols, j));
      }
    });
    dx[index] = sum;
  }
}

}  // namespace

template <typename T>
void PoolForward(const PoolShape& s, const T* x, T* y) {
  Launch(Pool<T>, s.planes * s.out_area(), s, Planes(s.rows.out, s.cols.out), x, y);
}

template <typename T>
void PoolBackward(const PoolShape& s, const T* x, const T* dy, T* dx) {
  const int64_t windows = s.planes * s.out_area();
  int* maxima = s.is_max ? static_cast<int*>(Workspace(windows * sizeof(int))) : nullptr;
  if (s.is_max) Launch(FindMaxima<T>, windows, s, Planes(s.rows.out, s.cols.out), x, maxima);
  Launch(Unpool<T>, s.planes * s.in_area(), s, Planes(s.rows.in, s.cols.in), Readers(s), maxima, dy,
         dx);
}

template void PoolForward(const PoolShape&, const float*, float*);
template void PoolForward(const PoolShape&, const double*, double*);
template void PoolBackward(const PoolShape&, const float*, const float*, float*);
template void PoolBackward(const PoolShape&, const double*, const double*, double*);

}  // namespace caffe::kernels::gpu
