// Max and average pooling with equivalent strides, over `planes` separate maps.
#ifndef CAFFE_KERNELS_POOL_HPP_
#define CAFFE_KERNELS_POOL_HPP_

#include "caffe/kernels/window.hpp"

namespace caffe::kernels {

struct PoolShape : Windows {
  int64_t planes;
  bool is_max;
  bool counts_padding = true;

  // The taps that an average divides by. An overhang past the padding never counts.
  constexpr int CountedTaps(const Window& window, int cell) const {
    if (!counts_padding) return std::max(window.Taps(cell).size(), 1);
    return Inside(int64_t(cell) * window.stride, window.est, window.kernel,
                  window.in + int64_t(2) * window.pad)
        .size();
  }
};

template <typename T>
void PoolForward(const PoolShape& shape, const T* x, T* y);

// Sets dx. A maximum's gradient goes to its first tap in row order, found again from x.
template <typename T>
void PoolBackward(const PoolShape& shape, const T* x, const T* dy, T* dx);

// The plain loops that the tests hold those two against: sets y, and adds to dx.
template <typename T>
void ReferencePool(const PoolShape& shape, const T* x, T* y, const T* dy, T* dx);

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_POOL_HPP_
