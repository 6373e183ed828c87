// Pooling is separable: for each output row, reduce its input rows into one line, then the taps
// along that line. Both loops run over contiguous cells. Each thread takes whole planes.
#include "caffe/kernels/pool.hpp"

#include <cfloat>
#include <vector>

#include "caffe/kernels/pointwise.hpp"
#include "caffe/kernels/threads.hpp"
#include "caffe/kernels/workspace.hpp"

namespace caffe::kernels {
namespace {

// Calls run(stride), with the common strides as constants, whose loops are vectorised.
template <typename Run>
void WithStride(int stride, Run run) {
  if (stride == 1) return run(std::integral_constant<int, 1>());
  if (stride == 2) return run(std::integral_constant<int, 2>());
  run(stride);
}

// What is the same for every row: where each tap lies on the input, and the average's divisors.
template <typename T>
struct Columns {
  explicit Columns(const PoolShape& s) : window(s.cols) {
    for (int t = 0; t < window.kernel; ++t) cells.push_back(window.Cells(t));
    for (int j = 0; j < window.out; ++j) counted.push_back(s.CountedTaps(window, j));
  }

  // Calls visit(output cell, input cell) for every tap, in order of taps.
  template <typename Visit>
  void ForEachTap(Visit visit) const {
    WithStride(window.stride, [&](auto stride) {
      for (int t = 0; t < window.kernel; ++t) {
        const int first = window.Input(0, t), begin = cells[t].begin, end = cells[t].end;
#pragma omp simd
        for (int j = begin; j < end; ++j) visit(j, first + j * stride);
      }
    });
  }

  Window window;
  std::vector<Range> cells;
  std::vector<T> counted;
};

// out[j] = the reduction of in[j * step + tap * tap_step] over the taps, two taps to a pass.
template <typename T, typename Step, typename Reduce>
void ReduceTaps(int count, const T* in, Step step, int taps, int64_t tap_step, T start,
                Reduce reduce, T* out) {
  if (taps < 2) std::fill_n(out, count, start);
  for (int tap = 0; tap < taps; tap += 2) {
    const T *a = in + tap * tap_step, *b = a + tap_step;
    if (tap + 1 == taps) {
#pragma omp simd
      for (int j = 0; j < count; ++j) out[j] = reduce(out[j], a[j * step]);
    } else if (tap == 0) {
#pragma omp simd
      for (int j = 0; j < count; ++j) out[j] = reduce(reduce(start, a[j * step]), b[j * step]);
    } else {
#pragma omp simd
      for (int j = 0; j < count; ++j) out[j] = reduce(reduce(out[j], a[j * step]), b[j * step]);
    }
  }
}

// Rows are read and written in short bursts, which the processor does not fetch ahead by itself.
template <typename T>
void PrefetchAhead(const T* row, int count) {
  constexpr int kAhead = 2048, kLine = 64;
  for (size_t byte = 0; byte < count * sizeof(T); byte += kLine) {
    __builtin_prefetch(reinterpret_cast<const char*>(row) + kAhead + byte);
  }
}

template <typename T, typename Reduce>
void Forward(const PoolShape& s, const T* x, T* y, T start, Reduce reduce) {
  const Columns<T> columns(s);
  const Window &rows = s.rows, &cols = s.cols;
  // The line is padded with `start`, so that every tap of every window lies on it.
  const int64_t length =
      cols.pad + std::max<int64_t>(cols.in, cols.Input(cols.out - 1, cols.kernel - 1) + 1);
  const int64_t per_thread = RoundUp(length, 16) + 16;
  T* lines = Workspace<T>(Slot::kPerThread, per_thread * Threads());
  std::fill_n(lines, per_thread * Threads(), start);
  std::vector<Range> row_taps;
  for (int i = 0; i < rows.out; ++i) row_taps.push_back(rows.Taps(i));
  ForEach(s.planes, s.in_area() + s.out_area(), [&](int64_t plane, int thread) {
    T* line = lines + thread * per_thread;
    for (int i = 0; i < rows.out; ++i) {
      const Range taps = row_taps[i];
      const int64_t row_step = int64_t(rows.est) * cols.in;
      const T* in =
          x + plane * s.in_area() + (taps.size() ? rows.Input(i, taps.begin) * cols.in : 0);
      T* out = y + (plane * rows.out + i) * cols.out;
      PrefetchAhead(in + std::max(taps.size() - 1, 0) * row_step,
                    cols.in * std::min(rows.stride, rows.kernel));
      ReduceTaps(cols.in, in, std::integral_constant<int, 1>(), taps.size(), row_step, start,
                 reduce, line + cols.pad);
      PrefetchAhead(out, cols.out);
      WithStride(cols.stride, [&](auto stride) {
        ReduceTaps(cols.out, line, stride, cols.kernel, cols.est, start, reduce, out);
      });
      if (s.is_max) continue;
      const T counted = s.CountedTaps(rows, i);
      for (int j = 0; j < cols.out; ++j) out[j] /= counted * columns.counted[j];
    }
  });
}

template <typename T>
void MaxBackward(const PoolShape& s, const T* x, const T* dy, T* dx) {
  using Index = std::conditional_t<sizeof(T) == 4, int32_t, int64_t>;  // as wide as T, to vectorise
  const Columns<T> columns(s);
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
  const Columns<T> columns(s);
  const int width = s.cols.in;
  const int64_t per_thread = RoundUp(width + s.cols.out, 16);
  T* scratch = Workspace<T>(Slot::kPerThread, per_thread * Threads());
  ForEach(s.planes, s.in_area() + s.out_area(), [&](int64_t plane, int thread) {
    T *line = scratch + thread * per_thread, *share = line + width,
      *in_diff = dx + plane * s.in_area();
    std::fill_n(in_diff, s.in_area(), T(0));
    for (int i = 0; i < s.rows.out; ++i) {
      const T* out_diff = dy + (plane * s.rows.out + i) * s.cols.out;
      const T counted = s.CountedTaps(s.rows, i);
      for (int j = 0; j < s.cols.out; ++j) share[j] = out_diff[j] / (counted * columns.counted[j]);
      std::fill_n(line, width, T(0));
      columns.ForEachTap([=](int j, int at) { line[at] += share[j]; });
      const Range taps = s.rows.Taps(i);
      for (int tap = taps.begin; tap < taps.end; ++tap) {
        T* row = in_diff + s.rows.Input(i, tap) * width;
        for (int j = 0; j < width; ++j) row[j] += line[j];
      }
    }
  });
}

}  // namespace

template <typename T>
void PoolForward(const PoolShape& shape, const T* x, T* y) {
  const auto is_whole = [](const Window& w) {
    return w.out == 1 && w.kernel == w.in && w.pad == 0 && w.est == 1;
  };
  if (!shape.is_max && is_whole(shape.rows) && is_whole(shape.cols)) {
    std::fill_n(y, shape.planes, T(0));
    SumChannels<T>({1, shape.planes, shape.in_area()}, x, nullptr, y);
    for (int64_t plane = 0; plane < shape.planes; ++plane) y[plane] /= shape.in_area();
    return;
  }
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
