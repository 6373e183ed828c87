// The pointwise functions, written once for the CPU, the GPU and the end of a convolution.
#ifndef CAFFE_KERNELS_ACTIVATION_HPP_
#define CAFFE_KERNELS_ACTIVATION_HPP_

#include <cmath>
#include <cstdint>
#include <cstring>

#include "caffe/kernels/either_device.hpp"
#include "caffe/kernels/isa.hpp"

namespace caffe::kernels {

template <typename T>
ON_EITHER_DEVICE inline T Exp(T x) {
  return std::exp(x);
}
template <typename T>
ON_EITHER_DEVICE inline T Erf(T x) {
  return std::erf(x);
}

#ifndef __CUDA_ARCH__
// The C library's are not vectorised. This is 2^n * e^r for |r| <= ln(2) / 2, with Taylor's series.
template <>
ON_EITHER_DEVICE inline float Exp(float x) {
  // NaN stays NaN. Of a constant bound GCC would work out the result ahead, and multiply every lane
  // by that denormal, which takes Intel's cores a hundred cycles.
  x = std::abs(x) > 87.f ? std::copysign(87.f, x) : x;
  const float rounded = x * 1.44269504f + 12582912.f, n = rounded - 12582912.f;
  const float r = (x - n * 0.693359375f) + n * 2.12194440e-4f;
  float series = 1.f / 720;
  for (float term : {1.f / 120, 1.f / 24, 1.f / 6, 0.5f, 1.f, 1.f}) series = series * r + term;
  uint32_t bits;
  std::memcpy(&bits, &rounded, sizeof(bits));
  bits = (bits + 127) << 23;
  float power;
  std::memcpy(&power, &bits, sizeof(power));
  return series * power;
}
// Abramowitz and Stegun's formula 7.1.26, good to 1.5e-7.
template <>
ON_EITHER_DEVICE inline float Erf(float x) {
  const float t = 1 / (1 + 0.3275911f * std::abs(x));
  float series = 1.061405429f;
  for (float term : {-1.453152027f, 1.421413741f, -0.284496736f, 0.254829592f}) {
    series = series * t + term;
  }
  return std::copysign(1 - series * t * Exp(-x * x), x);
}
#endif

struct Activation {
  enum Kind { kNone, kRelu, kRelu6, kSigmoid, kSilu, kHardSigmoid, kHardSwish, kGelu, kGeluTanh };

  Kind kind = kNone;
  float alpha = 0;  // a ReLU's slope below 0, or a hard sigmoid's
  float beta = 0;   // a hard sigmoid's value at 0

  template <typename T>
  ON_EITHER_DEVICE static T Clamp(T x, T low, T high) {
    x = x < low ? low : x;
    return x > high ? high : x;
  }
  template <typename T>
  ON_EITHER_DEVICE static T Sigmoid(T x) {
    return 1 / (1 + Exp(-x));
  }
  // GELU's tanh form is x * Sigmoid(Cubic(x)).
  template <typename T>
  ON_EITHER_DEVICE static T Cubic(T x) {
    return T(1.5957691216057308) * (x + T(0.044715) * x * x * x);
  }

  // `of` is `kind`, passed apart so that a loop can make it a constant.
  template <typename T>
  ON_EITHER_DEVICE T Value(Kind of, T x) const {
    switch (of) {
      case kRelu:
        return x < 0 ? alpha * x : x;
      case kRelu6:
        return x < 0 ? alpha * x : x > 6 ? T(6) : x;
      case kSigmoid:
        return Sigmoid(x);
      case kSilu:
        return x * Sigmoid(x);
      case kHardSigmoid:
        return Clamp<T>(alpha * x + beta, 0, 1);
      case kHardSwish:
        return x * Clamp<T>(x * T(1.0 / 6) + T(0.5), 0, 1);
      case kGelu:
        return T(0.5) * x * (1 + Erf(x * T(M_SQRT1_2)));
      case kGeluTanh:
        return x * Sigmoid(Cubic(x));
      default:
        return x;
    }
  }

  template <typename T>
  ON_EITHER_DEVICE T Slope(Kind of, T x) const {
    const T s = of == kSigmoid || of == kSilu ? Sigmoid(x)
                : of == kGeluTanh             ? Sigmoid(Cubic(x))
                                              : 0;
    switch (of) {
      case kRelu:
        return x > 0 ? 1 : alpha;
      case kRelu6:
        return x <= 0 ? alpha : x < 6 ? 1 : 0;
      case kSigmoid:
        return s * (1 - s);
      case kSilu:
        return s * (1 + x * (1 - s));
      case kHardSigmoid:
        return std::abs(alpha * x + beta - T(0.5)) < T(0.5) ? alpha : 0;
      case kHardSwish:
        return x <= -3 ? 0 : x >= 3 ? 1 : x * T(1.0 / 3) + T(0.5);
      case kGelu:
        return T(0.5) * (1 + Erf(x * T(M_SQRT1_2))) + x * T(0.3989422804014327) * Exp(-x * x / 2);
      case kGeluTanh:
        return s + x * s * (1 - s) * T(1.5957691216057308) * (1 + T(3 * 0.044715) * x * x);
      default:
        return 1;
    }
  }
};

// y = activation(x + shift + residual), on the calling thread, in place or not. `residual` may be
// null.
template <typename T>
void ActivateRun(Isa isa, Activation activation, int64_t count, const T* x, T shift,
                 const T* residual, T* y);

template <typename T>
void Activate(Activation activation, int64_t count, const T* x, T* y);

// dx = dy * the slope at x.
template <typename T>
void ActivateBackward(Activation activation, int64_t count, const T* x, const T* dy, T* dx);

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_ACTIVATION_HPP_
