// How a GPU thread walks over a window, and over the windows that hold one input position.
#ifndef CAFFE_KERNELS_TAPS_CUH_
#define CAFFE_KERNELS_TAPS_CUH_

#include <numeric>

#include "caffe/kernels/launch.cuh"
#include "caffe/kernels/window.hpp"

namespace caffe::kernels::gpu {

// With the sizes as constants, the loops unroll and a thread's loads overlap.
template <typename Walk>
__device__ void WithCommonSizesUnrolled(int height, int width, Walk walk) {
  if (height == 2 && width == 2) return walk(2, 2);
  if (height == 3 && width == 3) return walk(3, 3);
  walk(height, width);
}

// Calls visit(tap, index in the input plane) in row order, for the taps of output (i, j) that do
// not fall on padding.
template <typename Visit>
__device__ void ForEachTapOnInput(const Windows& s, int i, int j, Visit visit) {
  WithCommonSizesUnrolled(s.rows.kernel, s.cols.kernel, [&](int height, int width) {
    for (int u = 0; u < height; ++u) {
      const int row = s.rows.Input(i, u);
      for (int v = 0; v < width; ++v) {
        const int col = s.cols.Input(j, v);
        const bool inside = row >= 0 && row < s.rows.in && col >= 0 && col < s.cols.in;
        if (inside) visit(u * width + v, row * s.cols.in + col);
      }
    }
  });
}

// The outputs that read an input position. Make it on the host.
class Readers {
 public:
  explicit Readers(const Windows& s) : rows_(s.rows), cols_(s.cols) {}

  // Calls visit(tap, i, j) for each output (i, j) that reads (row, col) with that tap.
  template <typename Visit>
  __device__ void ForEach(int row, int col, Visit visit) const {
    const Reader top = rows_.First(row), left = cols_.First(col);
    WithCommonSizesUnrolled(rows_.most, cols_.most, [&](int height, int width) {
      for (int down = 0; down < height; ++down) {
        const Reader u = rows_.After(top, down);
        for (int across = 0; across < width; ++across) {
          const Reader v = cols_.After(left, across);
          const bool exists = rows_.Exists(u) && cols_.Exists(v);
          if (exists) visit(u.tap * cols_.w.kernel + v.tap, u.output, v.output);
        }
      }
    });
  }

 private:
  struct Reader {
    int tap, output;
  };

  // With a kernel of 16 and a stride of 8, input 21 is tap 5 of output 2, and tap 13 of output 1.
  struct Axis {
    explicit Axis(const Window& window)
        : w(window),
          stride(w.stride),
          tap_step(w.stride / std::gcd(w.stride, w.est)),
          output_step(w.est / std::gcd(w.stride, w.est)),
          most((w.kernel + tap_step - 1) / tap_step) {}

    __device__ Reader First(int input) const {
      if (w.est == 1) {
        const auto [output, tap] = stride.Divide(input + w.pad);
        return {tap, output};
      }
      for (int tap = 0; tap < tap_step && input + w.pad >= int64_t(tap) * w.est; ++tap) {
        const auto [output, rest] = stride.Divide(input + w.pad - tap * w.est);
        if (rest == 0) return {tap, output};
      }
      return {w.kernel, 0};
    }
    __device__ Reader After(Reader first, int steps) const {
      return {first.tap + steps * tap_step, first.output - steps * output_step};
    }
    __device__ bool Exists(Reader r) const {
      return r.tap < w.kernel && r.output >= 0 && r.output < w.out;
    }

    Window w;
    Divisor stride;
    int tap_step, output_step, most;
  };

  Axis rows_, cols_;
};

}  // namespace caffe::kernels::gpu

#endif  // CAFFE_KERNELS_TAPS_CUH_
