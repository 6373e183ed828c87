// Every kernel against the plain loops in double precision, over one seeded sweep of shapes.
#include <cstdlib>
#include <random>

#include "caffe/kernels/pool.hpp"
#include "caffe/kernels/tiling.hpp"
#include "caffe/util/fatal.hpp"
#include "gtest/gtest.h"

namespace caffe::kernels {
namespace {

using Doubles = std::vector<double>;

class KernelTest : public ::testing::Test {
 protected:
  ~KernelTest() override {
    unsetenv("ECAFFE_CONV");
    unsetenv("ECAFFE_ISA");
    SetThreads(threads_);
  }

  int Draw(int low, int high) { return low + random_() % (high - low + 1); }

  Doubles Values(int64_t count) {
    Doubles values(count);
    for (double& value : values) value = Draw(-1024, 1024) / 1024.0;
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

  template <typename T>
  static void ExpectClose(const std::vector<T>& got, const Doubles& wanted,
                          const std::string& what) {
    double range = 1;
    for (double value : wanted) range = std::max(range, std::abs(value));
    const double tolerance = (sizeof(T) == 4 ? 5e-5 : 1e-12) * range;
    for (size_t i = 0; i < wanted.size(); ++i) {
      ASSERT_TRUE(std::abs(got[i] - wanted[i]) <= tolerance)
          << what << " at " << i << ": " << got[i] << " for " << wanted[i];
    }
  }

  // Outputs start as NaN, so that a cell left unwritten fails.
  template <typename T>
  void Check(const ConvShape& s, const ConvKernel<T>& kernel) {
    const Doubles x = Values(s.InPlane(s.batch, 0)), dy = Values(s.OutPlane(s.batch, 0));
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

  template <typename T>
  void Sweep(const std::string& name, bool strided, int most_inputs) {
    setenv("ECAFFE_CONV", name.c_str(), 1);
    for (const InstructionSet& set : InstructionSets()) {
      setenv("ECAFFE_ISA", set.name.c_str(), 1);
      random_.seed(1);
      for (int i = 0; i < 80; ++i) {
        const ConvShape shape = DrawConv(strided, most_inputs);
        if (!strided && shape.taps() == 1) continue;
        SetThreads(Draw(1, 3));
        const auto kernel = ChooseConvKernel<T>(shape);
        ASSERT_NE(kernel->name().find(name), std::string::npos);
        Check(shape, *kernel);
      }
    }
  }

  template <typename T>
  void SweepPooling() {
    for (int i = 0; i < 400; ++i) {
      PoolShape s{{DrawWindow(true), DrawWindow(true)}, Draw(1, 40), i % 2 == 0};
      for (Window* w : {&s.rows, &s.cols}) {
        if (w->Input(w->out, 0) < w->in) ++w->out;  // a window that overhangs
      }
      Doubles x = Values(s.planes * s.in_area()), dx(x.size());
      Doubles dy = Values(s.planes * s.out_area()), y(dy.size());
      for (double& value : x) value = std::round(4 * value);  // ties must go to the first tap
      ReferencePool(s, x.data(), y.data(), dy.data(), dx.data());
      std::vector<T> our_x(x.begin(), x.end()), our_dy(dy.begin(), dy.end());
      std::vector<T> our_y(y.size(), NAN), our_dx(x.size(), NAN);
      PoolForward(s, our_x.data(), our_y.data());
      PoolBackward(s, our_x.data(), our_dy.data(), our_dx.data());
      for (size_t j = 0; j < y.size(); ++j) ASSERT_NEAR(our_y[j], y[j], 1e-5);
      ExpectClose(our_dx, dx, "pooling gradient");
    }
  }

  std::mt19937 random_;
  const int threads_ = Threads();
};

TEST_F(KernelTest, GemmMatchesTheReference) {
  Sweep<float>("gemm", true, 9);
  Sweep<double>("gemm", true, 9);
}
TEST_F(KernelTest, DepthwiseMatchesTheReference) {
  Sweep<float>("depthwise", true, 1);
  Sweep<double>("depthwise", true, 1);
}
TEST_F(KernelTest, WinogradMatchesTheReference) { Sweep<float>("winograd", false, 19); }
TEST_F(KernelTest, FftMatchesTheReference) { Sweep<float>("fft", false, 19); }

TEST_F(KernelTest, EveryTileSizeMatchesTheReference) {
  for (TileFamily family : {TileFamily::kWinograd, TileFamily::kFft}) {
    for (int kernel : {1, 2, 3, 5, 7}) {
      const Window window{41, 45 - 2 * (kernel - 1), kernel, 1, 2, 2};
      const ConvShape shape{{window, window}, 1, 1, 3, 2};
      for (TileSize size : TileSizes(family, kernel)) Check(shape, *TiledConv(shape, size, size));
    }
  }
}

TEST_F(KernelTest, ShapesPastOneBlockStripOrChunkMatchTheReference) {
  const ConvShape wide{{{50, 50, 3, 1, 1, 1}, {700, 700, 3, 1, 2, 2}}, 2, 1, 3, 2};
  const ConvShape deep{{{6, 6, 3, 1, 1, 1}, {7, 7, 3, 1, 1, 1}}, 1, 1, 40, 530};
  const ConvShape pointwise{{{300, 300, 1, 1, 0, 1}, {300, 300, 1, 1, 0, 1}}, 1, 1, 2, 40};
  for (const char* name : {"gemm", "winograd", "fft"}) {
    setenv("ECAFFE_CONV", name, 1);
    for (const ConvShape& shape : {wide, deep, pointwise})
      Check(shape, *ChooseConvKernel<float>(shape));
  }
}

TEST_F(KernelTest, PoolingMatchesTheReference) {
  SweepPooling<float>();
  SweepPooling<double>();
}

TEST_F(KernelTest, AnUnknownKernelNameIsRefused) {
  setenv("ECAFFE_CONV", "fastest", 1);
  EXPECT_THROW(ChooseConvKernel<float>(DrawConv(false, 4)), Error);
}

}  // namespace
}  // namespace caffe::kernels
