// Pooling is separable: for each output row, reduce its input rows into one line, then the taps
// along that line. Both loops run over contiguous cells. Each thread takes whole planes.
#include "caffe/kernels/pool.hpp"

#include <cfloat>
#include <vector>

#include "caffe/kernels/threads.hpp"
#include "caffe/kernels/workspace.hpp"

namespace caffe::kernels {
namespace {

// What is the same for every row: where each tap lies on the input, and the average's divisors.
template <typename T>
struct Columns {
  explicit Columns(const Window& window) : window(window) {
    for (int t = 0; t < window.kernel; ++t) cells.push_back(window.Cells(t));
    for (int j = 0; j < window.out; ++j) counted.push_back(CountedTaps(window, j));
  }

  // Calls visit(output cell, input cell) for every tap, in order of taps.
  template <typename Visit>
  void ForEachTap(Visit visit) const {
    const auto run = [&](auto stride) {
      for (int t = 0; t < window.kernel; ++t) {
        const int first = window.Input(0, t), begin = cells[t].begin, end = cells[t].end;
#pragma omp simd
        for (int j = begin; j < end; ++j) visit(j, first + j * stride);
      }
    };
    if (window.stride == 1) return run(std::integral_constant<int, 1>());
    if (window.stride == 2) return run(std::integral_constant<int, 2>());
    run(window.stride);
  }

  Window window;
  std::vector<Range> cells;
  std::vector<T> counted;
};

// Calls visit(row index, plane's start in x, row's start in y, scratch) for every output row.
template <typename T, typename Visit>
void ForEachRow(const PoolShape& s, Visit visit) {
  const int64_t per_thread = RoundUp(s.cols.in + s.cols.out, 16);
  T* scratch = Workspace<T>(Slot::kPerThread, per_thread * Threads());
  ForEach(s.planes, s.in_area() + s.out_area(), [&](int64_t plane, int thread) {
    for (int i = 0; i < s.rows.out; ++i) {
      visit(i, plane * s.in_area(), (plane * s.rows.out + i) * s.cols.out,
            scratch + thread * per_thread);
    }
  });
}

template <typename T, typename Reduce>
void Forward(const PoolShape& s, const T* x, T* y, T start, Reduce reduce) {
  const Columns<T> columns(s.cols);
  const int width = s.cols.in;
  ForEachRow<T>(s, [&](int i, int64_t plane, int64_t y_row, T* line) {
    std::fill_n(line, width, start);
    const Range taps = s.rows.Taps(i);
    for (int tap = taps.begin; tap < taps.end; ++tap) {
      const T* row = x + plane + s.rows.Input(i, tap) * width;
#pragma omp simd
      for (int j = 0; j < width; ++j) line[j] = reduce(line[j], row[j]);
    }
    T* out = y + y_row;
    std::fill_n(out, s.cols.out, start);
    columns.ForEachTap([=](int j, int at) { out[j] = reduce(out[j], line[at]); });
    if (s.is_max) return;
    const T counted = CountedTaps(s.rows, i);
    for (int j = 0; j < s.cols.out; ++j) out[j] /= counted * columns.counted[j];
  });
}

template <typename T>
void MaxBackward(const PoolShape& s, const T* x, const T* dy, T* dx) {
  using Index = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;  // as wide as T, to vectorise
  const Columns<T> columns(s.cols);
  const int64_t per_thread = RoundUp(s.cols.out, 16);
  Index* indices = Workspace<Index>(Slot::kOutput, per_thread * Threads());
  T* maxima = Workspace<T>(Slot::kPerThread, per_thread * Threads());
  ForEach(s.planes, s.out_area() * s.taps(), [&](int64_t plane, int thread) {
    T* best = maxima + thread * per_thread;
    Index* where = indices + thread * per_thread;
    const T* in = x + plane * s.in_area();
    T* in_diff = dx + plane * s.in_area();
    std::fill_n(in_diff, s.in_area(), T(0));
    for (int i = 0; i < s.rows.out; ++i) {
      std::fill_n(best, s.cols.out, T(-FLT_MAX));
      std::fill_n(where, s.cols.out, -1);
      const Range taps = s.rows.Taps(i);
      for (int tap = taps.begin; tap < taps.end; ++tap) {
        const Index start = s.rows.Input(i, tap) * s.cols.in;
        const T* row = in + start;
        columns.ForEachTap([=](int j, int at) {
          const Index better = -Index(row[at] > best[j]);
          where[j] = ((start + at) & better) | (where[j] & ~better);
          best[j] = std::max(best[j], row[at]);
        });
      }
      const T* out_diff = dy + (plane * s.rows.out + i) * s.cols.out;
      for (int j = 0; j < s.cols.out; ++j) {
        if (where[j] >= 0) in_diff[where[j]] += out_diff[j];
      }
    }
  });
}

template <typename T>
void AverageBackward(const PoolShape& s, const T* dy, T* dx) {
  const Columns<T> columns(s.cols);
  const int width = s.cols.in;
  ForEachRow<T>(s, [&](int i, int64_t plane, int64_t y_row, T* line) {
    if (i == 0) std::fill_n(dx + plane, s.in_area(), T(0));
    T* share = line + width;
    const T counted = CountedTaps(s.rows, i);
    for (int j = 0; j < s.cols.out; ++j) share[j] = dy[y_row + j] / (counted * columns.counted[j]);
    std::fill_n(line, width, T(0));
    columns.ForEachTap([=](int j, int at) { line[at] += share[j]; });
    const Range taps = s.rows.Taps(i);
    for (int tap = taps.begin; tap < taps.end; ++tap) {
      T* row = dx + plane + s.rows.Input(i, tap) * width;
      for (int j = 0; j < width; ++j) row[j] += line[j];
    }
  });
}

}  // namespace

template <typename T>
void PoolForward(const PoolShape& shape, const T* x, T* y) {
  if (shape.is_max) {
    Forward(shape, x, y, T(-FLT_MAX), [](T a, T b) { return b > a ? b : a; });
  } else {
    Forward(shape, x, y, T(0), [](T a, T b) { return a + b; });
  }
}

template <typename T>
void PoolBackward(const PoolShape& shape, const T* x, const T* dy, T* dx) {
  shape.is_max ? MaxBackward(shape, x, dy, dx) : AverageBackward(shape, dy, dx);
}

template void PoolForward(const PoolShape&, const float*, float*);
template void PoolForward(const PoolShape&, const double*, double*);
template void PoolBackward(const PoolShape&, const float*, const float*, float*);
template void PoolBackward(const PoolShape&, const double*, const double*, double*);

}  // namespace caffe::kernels
