// 2-D convolution with equivalent strides, on NCHW arrays:
//   y[n, o, i, j] = bias[o] + sum over c, s, t of w[o, c, s, t] * x[n, c, rows.Input(i, s),
//   cols.Input(j, t)]
// A deconvolution is the same three operations with x and y exchanged.
#ifndef CAFFE_KERNELS_CONV_HPP_
#define CAFFE_KERNELS_CONV_HPP_

#include <memory>
#include <string>

#include "caffe/kernels/activation.hpp"
#include "caffe/kernels/threads.hpp"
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

// What is done to a sum as it is written: y = activation(sum + bias + residual).
template <typename T>
struct Finish {
  const T* bias = nullptr;      // one for each channel
  const T* residual = nullptr;  // shaped like y
  Activation activation = {};

  // The same for the part of y that starts at this channel and index.
  Finish From(int channel, int64_t index) const {
    return {bias ? bias + channel : nullptr, residual ? residual + index : nullptr, activation};
  }
  void Apply(Isa isa, int channel, int64_t index, int64_t count, const T* sums, T* out) const {
    const Finish here = From(channel, index);
    ActivateRun<T>(isa, activation, count, sums, bias ? *here.bias : 0, here.residual, out);
  }
  // In a pass of its own, for a kernel that has added the bias alone.
  void ApplyRest(int64_t count, T* y) const {
    if (!residual && activation.kind == Activation::kNone) return;
    const Finish rest{nullptr, residual, activation};
    const Isa isa = ChosenInstructionSet().isa;
    ForEachRange(count, 1, [&](int64_t begin, int64_t end, int) {
      rest.Apply(isa, 0, begin, end - begin, y + begin, y + begin);
    });
  }
};

// Weights as a kernel would like them. Kernels that name the same form can share them.
struct Preparation {
  std::string form;
  int64_t size = 0;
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

  // For a caller whose weights stay as they are: Prepare fills preparation().size values, which
  // Predict then takes beside w. With null in their place it does without.
  virtual Preparation preparation() const { return {}; }
  virtual void Prepare(const T* w, T* prepared) const {}
  virtual void Predict(const T* x, const T* w, const T* prepared, Finish<T> finish, T* y) const = 0;
  // Whether Predict's y may be its x.
  virtual bool predicts_in_place() const { return false; }
};

// In bfloat16, gemm rounds both factors when it predicts with prepared weights. All else stays as
// it is: Winograd would lose too many digits. TF32 is for GPUs, where every product is rounded.
enum class Precision { kFull, kTf32, kBfloat16 };

// What the environment variable ECAFFE_CONV names, or nothing. That kernel takes every shape that
// it can do on its device; gemm, or on a GPU im2col, does the rest.
std::string ForcedKernel();

// The cheapest kernel for the shape.
template <typename T>
std::unique_ptr<ConvKernel<T>> ChooseConvKernel(const ConvShape& shape,
                                                Precision precision = Precision::kFull);

template <typename T>
std::unique_ptr<ConvKernel<T>> ReferenceConv(const ConvShape& shape);
// What a product does with the zeros of x or dy. Only float32 can skip them.
enum class Zeros { kAsIsFaster, kSkip, kMultiply };
template <typename T>
std::unique_ptr<ConvKernel<T>> GemmConv(const ConvShape& shape, Zeros zeros = Zeros::kAsIsFaster,
                                        Precision precision = Precision::kFull);
template <typename T>
std::unique_ptr<ConvKernel<T>> DepthwiseConv(const ConvShape& shape);
// Null for a shape that it cannot do.
std::unique_ptr<ConvKernel<float>> PlanewiseConv(const ConvShape& shape);

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_CONV_HPP_
