// 2-D convolution with equivalent strides, on NCHW arrays:
//   y[n, o, i, j] = bias[o] + sum over c, s, t of w[o, c, s, t] * x[n, c, rows.Input(i, s),
//   cols.Input(j, t)]
// A deconvolution is the same three operations with x and y exchanged.
#ifndef CAFFE_KERNELS_CONV_HPP_
#define CAFFE_KERNELS_CONV_HPP_

#include <memory>
#include <string>

#include "caffe/kernels/window.hpp"

namespace caffe::kernels {

struct ConvShape : Windows {
  int batch, groups;
  int inputs, outputs;  // channels in each group

  int64_t group_weights() const { return taps() * inputs * outputs; }
  // Where a channel of a group starts in x and in y.
  int64_t InPlane(int64_t n, int group, int channel = 0) const {
    return ((n * groups + group) * inputs + channel) * in_area();
  }
  int64_t OutPlane(int64_t n, int group, int channel = 0) const {
    return ((n * groups + group) * outputs + channel) * out_area();
  }
};

// Kernels keep nothing between calls: users may write to the weights through NumPy at any time.
template <typename T>
class ConvKernel {
 public:
  virtual ~ConvKernel() = default;
  virtual std::string name() const = 0;
  // Sets y. `bias` may be null.
  virtual void Forward(const T* x, const T* w, const T* bias, T* y) const = 0;
  // Sets dx.
  virtual void BackwardData(const T* dy, const T* w, T* dx) const = 0;
  // Adds to dw.
  virtual void BackwardWeights(const T* x, const T* dy, T* dw) const = 0;
};

// The cheapest kernel for the shape. The environment variable ECAFFE_CONV (reference, gemm,
// depthwise, winograd or fft) forces one on every shape that it can do; gemm does the rest.
template <typename T>
std::unique_ptr<ConvKernel<T>> ChooseConvKernel(const ConvShape& shape);

template <typename T>
std::unique_ptr<ConvKernel<T>> ReferenceConv(const ConvShape& shape);
template <typename T>
std::unique_ptr<ConvKernel<T>> GemmConv(const ConvShape& shape);
template <typename T>
std::unique_ptr<ConvKernel<T>> DepthwiseConv(const ConvShape& shape);

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_CONV_HPP_
