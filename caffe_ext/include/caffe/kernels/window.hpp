// A sliding window along one axis: output cell i reads input cells i * stride - pad + t * est,
// for the taps t in [0, kernel). For a convolution, `est` includes any dilation.
// All of it is constexpr, which lets CUDA kernels call it too.
#ifndef CAFFE_KERNELS_WINDOW_HPP_
#define CAFFE_KERNELS_WINDOW_HPP_

#include <algorithm>
#include <cstdint>

namespace caffe::kernels {

struct Range {
  int begin, end;
  constexpr int size() const { return end - begin; }
};

// The i in [0, count) for which first + i * step lies in [0, size).
constexpr Range Inside(int64_t first, int64_t step, int count, int64_t size) {
  const int64_t begin = first >= 0 ? 0 : std::min<int64_t>((step - 1 - first) / step, count);
  const int64_t end = first >= size ? 0 : (size - first + step - 1) / step;
  return {int(begin), int(std::clamp<int64_t>(end, begin, count))};
}

struct Window {
  int in, out, kernel, stride, pad, est;

  constexpr int64_t Input(int64_t cell, int64_t tap) const {
    return cell * stride - pad + tap * est;
  }
  // The taps of one cell, and the cells of one tap, that fall on the input and not on padding.
  constexpr Range Taps(int cell) const { return Inside(Input(cell, 0), est, kernel, in); }
  constexpr Range Cells(int tap) const { return Inside(Input(0, tap), stride, out, in); }
};

// A window in two dimensions.
struct Windows {
  Window rows, cols;

  constexpr int64_t in_area() const { return int64_t(rows.in) * cols.in; }
  constexpr int64_t out_area() const { return int64_t(rows.out) * cols.out; }
  constexpr int64_t taps() const { return int64_t(rows.kernel) * cols.kernel; }
};

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_WINDOW_HPP_
