// A matrix product that skips the zeros of its right operand. After a ReLU of a trained net, most
// values are zero, and so are most gradients before it.
#ifndef CAFFE_KERNELS_SPARSE_PRODUCT_HPP_
#define CAFFE_KERNELS_SPARSE_PRODUCT_HPP_

#include "caffe/kernels/blas.hpp"
#include "caffe/kernels/conv.hpp"

namespace caffe::kernels {

// c (m x n) = a (m x k) * b (k x n), finished. The residual has c's row stride, and may be c.
void SparseProduct(int m, int n, int k, Operand<float> a, Operand<float> b, Finish<float> finish,
                   float* c, int64_t ldc);

// The share of nonzero values in b below which it is faster than a product that multiplies them
// all.
double SparseBreakEven(int m, int n, int k);

// The share of the values that are not zero, from a sample whose places depend on `count` alone.
double SampledDensity(const float* values, int64_t count);

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_SPARSE_PRODUCT_HPP_
