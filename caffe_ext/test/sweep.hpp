// One seeded sweep of shapes, for holding any kernel against the plain loops in double precision.
#ifndef CAFFE_TEST_SWEEP_HPP_
#define CAFFE_TEST_SWEEP_HPP_

#include <cmath>
#include <random>

#include "caffe/kernels/conv.hpp"
#include "caffe/kernels/pool.hpp"
#include "gtest/gtest.h"

namespace caffe::kernels {

using Doubles = std::vector<double>;

class KernelSweep : public ::testing::Test {
 protected:
  int Draw(int low, int high) { return low + random_() % (high - low + 1); }

  Doubles Values(int64_t count) {
    Doubles values(count);
    for (double& value : values) value = Draw(-1024, 1024) / 1024.0;
    return values;
  }

  // As after a ReLU: from no zeros to nothing else.
  Doubles SparseValues(int64_t count) {
    Doubles values = Values(count);
    const int zeros = Draw(0, 1) * Draw(0, 8);
    for (double& value : values) value *= Draw(1, 8) > zeros;
    return values;
  }

  Window DrawWindow(bool strided) {
    Window w{0, Draw(1, 19), Draw(1, 3) == 1 ? Draw(1, 7) : 3, strided ? Draw(1, 4) : 1,
             0, Draw(1, 4)};
    const int span = (w.out - 1) * w.stride + (w.kernel - 1) * w.est + 1;
    w.pad = Draw(0, std::min((span - 1) / 2, 9));
    w.in = span - 2 * w.pad + Draw(0, w.stride - 1);
    return w;
  }

  ConvShape DrawConv(bool strided, int most_inputs) {
    return {{DrawWindow(strided), DrawWindow(strided)},
            Draw(1, 2),
            Draw(1, 2),
            Draw(1, most_inputs),
            Draw(1, 19)};
  }

  static double Largest(const Doubles& values) {
    double largest = 0;
    for (double value : values) largest = std::max(largest, std::abs(value));
    return largest;
  }

  template <typename T>
  static void ExpectClose(const std::vector<T>& got, const Doubles& wanted, const std::string& what,
                          double least_range = 1) {
    const double range = std::max(least_range, Largest(wanted));
    const double tolerance = (sizeof(T) == 4 ? 5e-5 : 1e-12) * range;
    for (size_t i = 0; i < wanted.size(); ++i) {
      ASSERT_TRUE(std::abs(got[i] - wanted[i]) <= tolerance)
          << what << " at " << i << ": " << got[i] << " for " << wanted[i];
    }
  }

  // Outputs start as NaN, so that a cell left unwritten fails.
  template <typename T>
  void Check(const ConvShape& s, const ConvKernel<T>& kernel) {
    const Doubles x = SparseValues(s.InPlane(s.batch, 0));
    const Doubles dy = SparseValues(s.OutPlane(s.batch, 0));
    const Doubles w = Values(s.groups * s.group_weights()), bias = Values(s.groups * s.outputs);
    Doubles y(dy.size()), dx(x.size()), dw = w;
    const auto reference = ReferenceConv<double>(s);
    reference->Forward(x.data(), w.data(), bias.data(), y.data());
    reference->BackwardData(dy.data(), w.data(), dx.data());
    reference->BackwardWeights(x.data(), dy.data(), dw.data());

    const auto as = [](const Doubles& values) {
      return std::vector<T>(values.begin(), values.end());
    };
    std::vector<T> our_y(y.size(), NAN), our_dx(x.size(), NAN), our_dw = as(w);
    kernel.Forward(as(x).data(), as(w).data(), as(bias).data(), our_y.data());
    kernel.BackwardData(as(dy).data(), as(w).data(), our_dx.data());
    kernel.BackwardWeights(as(x).data(), as(dy).data(), our_dw.data());
    ExpectClose(our_y, y, kernel.name() + " forward");
    ExpectClose(our_dx, dx, kernel.name() + " data gradient");
    ExpectClose(our_dw, dw, kernel.name() + " weight gradient");
  }

  void CheckPrediction(const ConvShape& s, const ConvKernel<float>& kernel) {
    const Doubles x = SparseValues(s.InPlane(s.batch, 0));
    const Doubles residual = Values(s.OutPlane(s.batch, 0));
    const Doubles w = Values(s.groups * s.group_weights()), bias = Values(s.groups * s.outputs);
    Doubles y(residual.size());
    ReferenceConv<double>(s)->Forward(x.data(), w.data(), bias.data(), y.data());
    const double range = std::max(Largest(y), 1.0);  // a cap on the sums is none on their rounding
    // Kernels may take a shorter way with an activation that only clamps.
    const float slope = Draw(0, 1) * 0.25f;
    const bool capped = Draw(0, 1);
    const Activation activation{capped ? Activation::kRelu6 : Activation::kRelu, slope};
    for (size_t i = 0; i < y.size(); ++i) {
      const double sum = y[i] + residual[i];
      y[i] = std::min(std::max(sum, sum * slope), capped ? 6 : HUGE_VAL);
    }

    const auto as = [](const Doubles& values) {
      return std::vector<float>(values.begin(), values.end());
    };
    std::vector<float> prepared(kernel.preparation().size, NAN);
    if (!prepared.empty()) kernel.Prepare(as(w).data(), prepared.data());
    for (const float* given : {prepared.data(), static_cast<float*>(nullptr)}) {
      std::vector<float> our_y(y.size(), NAN);
      kernel.Predict(as(x).data(), as(w).data(), given,
                     {as(bias).data(), as(residual).data(), activation}, our_y.data());
      ExpectClose(our_y, y, kernel.name() + " prediction", range);
    }
  }

  // Calls check(shape) for each shape.
  template <typename CheckShape>
  void SweepConv(bool strided, int most_inputs, CheckShape check) {
    random_.seed(1);
    for (int i = 0; i < 80; ++i) {
      const ConvShape shape = DrawConv(strided, most_inputs);
      if (strided || shape.taps() > 1) check(shape);
    }
  }

  // pool(shape, x, y, dy, dx) sets y and dx.
  template <typename T, typename Pool>
  void SweepPooling(Pool pool) {
    for (int i = 0; i < 400; ++i) {
      PoolShape s{{DrawWindow(true), DrawWindow(true)}, Draw(1, 40), i % 2 == 0, i % 3 > 0};
      for (Window* w : {&s.rows, &s.cols}) {
        if (w->Input(w->out, 0) < w->in) ++w->out;  // a window that overhangs
      }
      Doubles x = Values(s.planes * s.in_area()), dx(x.size());
      Doubles dy = Values(s.planes * s.out_area()), y(dy.size());
      for (double& value : x) value = std::round(4 * value);  // ties must go to the first tap
      ReferencePool(s, x.data(), y.data(), dy.data(), dx.data());
      std::vector<T> our_x(x.begin(), x.end()), our_dy(dy.begin(), dy.end());
      std::vector<T> our_y(y.size(), NAN), our_dx(x.size(), NAN);
      pool(s, our_x, our_y, our_dy, our_dx);
      for (size_t j = 0; j < y.size(); ++j) ASSERT_NEAR(our_y[j], y[j], 1e-5);
      ExpectClose(our_dx, dx, "pooling gradient");
    }
  }

  std::mt19937 random_;
};

}  // namespace caffe::kernels

#endif  // CAFFE_TEST_SWEEP_HPP_
