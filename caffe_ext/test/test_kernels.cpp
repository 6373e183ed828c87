// Every CPU kernel over the sweep, under each instruction set.
#include <cstdlib>

#include "caffe/kernels/product.hpp"
#include "caffe/kernels/tiling.hpp"
#include "caffe/util/fatal.hpp"
#include "sweep.hpp"

namespace caffe::kernels {
namespace {

class KernelTest : public KernelSweep {
 protected:
  ~KernelTest() override {
    unsetenv("ECAFFE_CONV");
    unsetenv("ECAFFE_ISA");
    SetThreads(threads_);
  }

  template <typename T>
  void Sweep(const std::string& name, bool strided, int most_inputs) {
    setenv("ECAFFE_CONV", name.c_str(), 1);
    for (const InstructionSet& set : InstructionSets()) {
      setenv("ECAFFE_ISA", set.name.c_str(), 1);
      SweepConv(strided, most_inputs, [&](const ConvShape& shape) {
        SetThreads(Draw(1, 3));
        const auto kernel = ChooseConvKernel<T>(shape);
        ASSERT_NE(kernel->name().find(name), std::string::npos);
        Check(shape, *kernel);
        if constexpr (std::is_same_v<T, float>) CheckPrediction(shape, *kernel);
      });
    }
  }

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
TEST_F(KernelTest, VectorDepthwiseMatchesTheReference) {
  int checked = 0;
  for (const InstructionSet& set : InstructionSets()) {
    setenv("ECAFFE_ISA", set.name.c_str(), 1);
    for (int i = 0; i < 600; ++i) {
      SetThreads(Draw(1, 3));
      ConvShape shape{{DrawWindow(true), DrawWindow(true)}, Draw(1, 2), Draw(1, 5), 1, 1};
      const int more = Draw(0, 1) * Draw(0, 80);  // also past the input, as an overhang is
      shape.cols.out += more;
      shape.cols.in += more * shape.cols.stride - Draw(0, std::min(more, 2));
      const auto kernel = PlanewiseConv(shape);
      if (!kernel) continue;
      Check(shape, *kernel);
      CheckPrediction(shape, *kernel);
      ++checked;
    }
  }
  EXPECT_GT(checked, 200);
}

TEST_F(KernelTest, StrassensProductsMatchThePlainSum) {
  for (const InstructionSet& set : InstructionSets()) {
    setenv("ECAFFE_ISA", set.name.c_str(), 1);
    for (int i = 0; i < 36; ++i) {
      SetThreads(Draw(1, 3));
      const int m = Draw(1, 50), n = Draw(1, i % 4 == 0 ? 2500 : 70);
      const int k = Draw(1, i % 4 == 1 ? 2500 : 40);
      const Doubles a = Values(m * k), b = Values(k * n), bias = Values(m), added = Values(m * n);
      Doubles wanted = added;
      for (int cell = 0; cell < m * n; ++cell) {
        wanted[cell] += bias[cell / n];
        for (int p = 0; p < k; ++p) wanted[cell] += a[cell / n * k + p] * b[p * n + cell % n];
      }
      const auto as = [](const Doubles& values) {
        return std::vector<float>(values.begin(), values.end());
      };
      const Product product(m, k, i % 3);
      std::vector<float> packed(product.packed_size(), NAN), c(m * n, NAN);
      product.Pack(as(a).data(), packed.data());
      product.Multiply(packed.data(), n, as(b).data(), n, {as(bias).data(), as(added).data()},
                       c.data(), n);
      ExpectClose(c, wanted, "product");
    }
  }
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
    for (const ConvShape& shape : {wide, deep, pointwise}) {
      Check(shape, *ChooseConvKernel<float>(shape));
      CheckPrediction(shape, *ChooseConvKernel<float>(shape));
    }
  }
}

TEST_F(KernelTest, PoolingMatchesTheReference) {
  const auto pool = [](const PoolShape& shape, auto& x, auto& y, auto& dy, auto& dx) {
    PoolForward(shape, x.data(), y.data());
    PoolBackward(shape, x.data(), dy.data(), dx.data());
  };
  SweepPooling<float>(pool);
  SweepPooling<double>(pool);
}

TEST_F(KernelTest, AnUnknownKernelNameIsRefused) {
  setenv("ECAFFE_CONV", "fastest", 1);
  EXPECT_THROW(ChooseConvKernel<float>(DrawConv(false, 4)), Error);
}

}  // namespace
}  // namespace caffe::kernels
