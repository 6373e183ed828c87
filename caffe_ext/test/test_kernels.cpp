// Every CPU kernel over the sweep, under each instruction set.
#include <cstdlib>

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
