// The two vector primitives that Winograd and FFT convolution are built from.
#ifndef CAFFE_KERNELS_VECTOR_HPP_
#define CAFFE_KERNELS_VECTOR_HPP_

#include <cstdint>

#include "caffe/kernels/isa.hpp"

namespace caffe::kernels {

// Channels are handled in packs of one cache line.
constexpr int kPack = 16;

// A row-major matrix.
struct Coefficients {
  const float* data;
  int rows, cols;
  int64_t row_stride;

  Coefficients Rows(int first, int count) const {
    return {data + first * row_stride, count, cols, row_stride};
  }
  Coefficients Cols(int first, int count) const { return {data + first, rows, count, row_stride}; }
};

// Pack number `term` of item number `item` starts at data[term * term_stride + item * item_stride].
template <typename T>
struct Packs {
  T* data;
  int64_t term_stride;
  int64_t item_stride = kPack;

  T* At(int64_t term, int64_t item) const { return data + term * term_stride + item * item_stride; }
  Packs<const T> ToRead() const { return {data, term_stride, item_stride}; }
};

// For each item: out[r] = sum over c of matrix[r][c] * in[c], added to out[r] if `accumulate`.
void Mix(Isa isa, const Coefficients& matrix, const Packs<const float>& in, const Packs<float>& out,
         int64_t items, bool accumulate);

// out[c][r] = in[r][c], added to out[c][r] if `accumulate`.
void Transpose(Isa isa, int rows, int cols, const float* in, int64_t in_stride, float* out,
               int64_t out_stride, bool accumulate = false);

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_VECTOR_HPP_
