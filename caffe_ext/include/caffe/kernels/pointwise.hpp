// One-pass forms of the cheap layers, which are bound by memory and not by arithmetic.
#ifndef CAFFE_KERNELS_POINTWISE_HPP_
#define CAFFE_KERNELS_POINTWISE_HPP_

#include <cstdint>

namespace caffe::kernels {

// An array seen as outer x channels x inner.
struct Channels {
  int64_t outer, channels, inner;
};

// y = scale[c] * x + shift[c], in place or not. Null stands for a scale of 1, a shift of 0, and no
// wish for `x_copy`.
template <typename T>
void ScaleChannels(Channels shape, const T* x, const T* scale, const T* shift, T* y,
                   T* x_copy = nullptr);

// sums[c] += the sum of a * b over channel c; a null b stands for ones.
template <typename T>
void SumChannels(Channels shape, const T* a, const T* b, T* sums);

template <typename T>
void Softmax(Channels shape, const T* x, T* y);

// y = x / (1 - ratio) or 0. The mask is a function of the seed and the index, so the backward pass
// draws it again in place of storing it.
template <typename T>
void Dropout(int64_t count, uint32_t seed, T ratio, const T* x, T* y);

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_POINTWISE_HPP_
