// Every CPU kernel over the sweep, under each instruction set.
#include <cstdlib>

#include "caffe/kernels/bfloat16.hpp"
#include "caffe/kernels/block.hpp"
#include "caffe/kernels/product.hpp"
#include "caffe/kernels/sparse_product.hpp"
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
TEST_F(KernelTest, SparseGemmMatchesTheReference) { Sweep<float>("sparse", true, 9); }

TEST_F(KernelTest, SparseGemmMatchesTheReferenceOverManyTilesAndBlocks) {
  for (const InstructionSet& set : InstructionSets()) {
    setenv("ECAFFE_ISA", set.name.c_str(), 1);
    for (int i = 0; i < 24; ++i) {
      SetThreads(Draw(1, 5));
      const int height = Draw(1, 9), width = Draw(1, 40);
      const ConvShape shape{{{height, height, 1, 1, 0, 1}, {width, width, 1, 1, 0, 1}},
                            1,
                            1,
                            Draw(1, 280),
                            1 + 16 * i + Draw(0, 15)};
      const auto kernel = GemmConv<float>(shape, Zeros::kSkip);
      Check(shape, *kernel);
      CheckPrediction(shape, *kernel);
    }
  }
}

// One layer of a block, by the plain loops.
struct PlainLayer {
  Doubles operator()(const Doubles& x, const Doubles* residual = nullptr) const {
    const Doubles w(weights.begin(), weights.end()), b(bias.begin(), bias.end());
    Doubles y(shape.OutPlane(shape.batch, 0));
    ReferenceConv<double>(shape)->Forward(x.data(), w.data(), b.data(), y.data());
    for (size_t i = 0; i < y.size(); ++i) {
      y[i] = activation.Value(activation.kind, y[i] + (residual ? (*residual)[i] : 0));
    }
    return y;
  }
  RowProduct Packed(Isa isa) const {
    return {isa, shape.outputs, shape.inputs, weights.data(), bias.data(), activation};
  }

  ConvShape shape;
  std::vector<float> weights, bias;
  Activation activation;
};

TEST_F(KernelTest, AFusedBlockMatchesItsLayersOneAfterAnother) {
  const auto floats = [](const Doubles& x) { return std::vector<float>(x.begin(), x.end()); };
  const auto drawn = [&](const ConvShape& s) {
    const Activation activation{Activation::Kind(Draw(0, Activation::kSilu)), Draw(0, 3) / 3 / 4.f};
    return PlainLayer{s, floats(Values(s.groups * s.group_weights())),
                      floats(Values(s.groups * s.outputs)), activation};
  };
  const auto pointwise = [](int rows, int cols) {
    return Windows{{rows, rows, 1, 1, 0, 1}, {cols, cols, 1, 1, 0, 1}};
  };
  for (const InstructionSet& set : InstructionSets()) {
    for (int i = 0; i < 90; ++i) {
      SetThreads(Draw(1, 3));
      ConvShape s{{DrawWindow(true), DrawWindow(true)}, Draw(1, 2), Draw(1, 29), 1, 1};
      const int wider = i % 4 ? 0 : Draw(0, 130);
      s.cols.out += wider + Draw(0, 1);  // which may overhang
      s.cols.in += wider * s.cols.stride;
      if (!CanFuse(s)) continue;
      const bool expands = i % 3 != 1, projects = i % 3 != 2;
      const PlainLayer expand =
          drawn({pointwise(s.rows.in, s.cols.in), s.batch, 1, Draw(1, 9), s.groups});
      const PlainLayer middle = drawn(s);
      const PlainLayer project =
          drawn({pointwise(s.rows.out, s.cols.out), s.batch, 1, s.groups, Draw(1, 14)});
      const Doubles x = Values((expands ? expand : middle).shape.InPlane(s.batch, 0));
      const Doubles residual = Values(project.shape.OutPlane(s.batch, 0));
      Doubles y = middle(expands ? expand(x) : x);
      if (projects) y = project(y, i % 2 ? &residual : nullptr);

      const RowProduct first = expand.Packed(set.isa), last = project.Packed(set.isa);
      const std::vector<float> added = floats(residual);
      const MobileBlock block{
          expands ? &first : nullptr, s,
          middle.weights.data(),      {middle.bias.data(), nullptr, middle.activation},
          projects ? &last : nullptr, i % 2 ? added.data() : nullptr};
      std::vector<float> our_y(y.size(), NAN);
      PredictBlock(set.isa, block, floats(x).data(), our_y.data());
      ExpectClose(our_y, y, "block on " + set.name, 4);
    }
  }
}

TEST_F(KernelTest, AGatedProjectionMatchesItsLayersOneAfterAnother) {
  const auto floats = [](const Doubles& x) { return std::vector<float>(x.begin(), x.end()); };
  for (const InstructionSet& set : InstructionSets()) {
    for (int i = 0; i < 60; ++i) {
      SetThreads(Draw(1, 3));
      const int height = Draw(1, 7), width = Draw(1, 150), rows = Draw(1, 4),
                cols = 1 << Draw(0, 3);
      const ConvShape s{{{height, height, 1, 1, 0, 1}, {width, width, 1, 1, 0, 1}},
                        Draw(1, 2),
                        1,
                        Draw(1, 29),
                        Draw(1, 20)};
      const PlainLayer project{s,
                               floats(Values(s.group_weights())),
                               floats(Values(s.outputs)),
                               {Activation::Kind(Draw(0, Activation::kSilu)), 0}};
      const Doubles x = Values(s.InPlane(s.batch, 0)), residual = Values(s.OutPlane(s.batch, 0));
      const Doubles gates = Values(s.batch * s.inputs * rows * cols);
      Doubles scaled = x;
      for (size_t at = 0; at < x.size(); ++at) {
        const size_t plane = at / s.in_area(), row = at / width % height, col = at % width;
        scaled[at] *= gates[(plane * rows + row % rows) * cols + col % cols];
      }
      const Doubles y = project(scaled, i % 2 ? &residual : nullptr);

      const RowProduct packed = project.Packed(set.isa);
      const std::vector<float> our_gates = floats(gates), added = floats(residual);
      const GatedProjection gated{s.batch, height, width,   our_gates.data(),
                                  rows,    cols,   &packed, i % 2 ? added.data() : nullptr};
      std::vector<float> our_y(y.size(), NAN);
      PredictGated(set.isa, gated, floats(x).data(), our_y.data());
      ExpectClose(our_y, y, "gated projection on " + set.name, 4);
    }
  }
}

// An infinite weight shows whether a zero was multiplied.
TEST_F(KernelTest, ZerosAreSkippedOnlyWhereMostValuesAreZeroAndNanIsNotOne) {
  constexpr int kChannels = 256, kArea = 32 * 32;
  const Window window{32, 32, 1, 1, 0, 1};
  const ConvShape shape{{window, window}, 1, 1, kChannels, kChannels};
  std::vector<float> w(kChannels * kChannels, 1), y(kChannels * kArea);
  w[0] = INFINITY;
  SetThreads(2);
  for (int live_channels : {kChannels / 8, kChannels - 1}) {
    std::vector<float> x(kChannels * kArea);
    std::fill_n(x.rbegin(), live_channels * kArea, 1);
    x.back() = NAN;
    GemmConv<float>(shape)->Forward(x.data(), w.data(), nullptr, y.data());
    EXPECT_NEAR(SampledDensity(x.data(), x.size()), 1.0 * live_channels / kChannels, 0.02);
    EXPECT_EQ(std::isnan(y[0]), live_channels > kChannels / 2);
    EXPECT_EQ(y[kArea], live_channels);
    EXPECT_TRUE(std::isnan(y.back()));
  }
}

TEST_F(KernelTest, ZerosAreNotSkippedWhereThreadsWouldIdleOrNeedMuchMemory) {
  SetThreads(2);
  EXPECT_GT(SparseBreakEven(256, 512, 4096), 0.3);
  EXPECT_GT(SparseBreakEven(256, 8192, 65536), 0.3);
  SetThreads(64);
  EXPECT_LE(SparseBreakEven(256, 512, 4096), 0);
  EXPECT_LE(SparseBreakEven(256, 8192, 65536), 0);
  EXPECT_GT(SparseBreakEven(2048, 4096, 512), 0.3);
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
      const std::vector<float> right = as(b);
      const auto columns = [&](Range some, int) { return right.data() + some.begin; };
      product.Multiply(packed.data(), n, columns, n, {as(bias).data(), as(added).data()}, c.data(),
                       n);
      ExpectClose(c, wanted, "product");
    }
  }
}

// Values of 8 bits are their own bfloat16, and the same with a little added are rounded back.
TEST_F(KernelTest, Bfloat16ProductsMatchTheReferenceOnRoundedFactors) {
  const auto draw = [&](int64_t count) {
    std::pair<Doubles, std::vector<float>> rounded_and_not;
    for (int64_t i = 0; i < count; ++i) {
      const double value = Draw(-255, 255) / 256.0;
      rounded_and_not.first.push_back(value);
      rounded_and_not.second.push_back(value * (1 + Draw(-1, 1) / 1024.0));
    }
    return rounded_and_not;
  };
  const auto check = [&](const ConvShape& s) {
    SetThreads(Draw(1, 3));
    const auto kernel = GemmConv<float>(s, Zeros::kMultiply, Precision::kBfloat16);
    std::vector<float> prepared(kernel->preparation().size, NAN);
    if (prepared.empty()) return;
    const auto [x, our_x] = draw(s.InPlane(s.batch, 0));
    const auto [w, our_w] = draw(s.groups * s.group_weights());
    const Doubles bias = Values(s.groups * s.outputs);
    const std::vector<float> our_bias(bias.begin(), bias.end());
    Doubles y(s.OutPlane(s.batch, 0));
    std::vector<float> our_y(y.size(), NAN);
    ReferenceConv<double>(s)->Forward(x.data(), w.data(), bias.data(), y.data());
    kernel->Prepare(our_w.data(), prepared.data());
    kernel->Predict(our_x.data(), our_w.data(), prepared.data(), {our_bias.data()}, our_y.data());
    ExpectClose(our_y, y, "bfloat16 " + kernel->name());
  };
  for (const InstructionSet& set : InstructionSets()) {
    setenv("ECAFFE_ISA", set.name.c_str(), 1);
    SweepConv(true, 9, check);
    for (int inputs : {1, 64, 1025, 2100}) {
      check({{{16, 16, 1, 1, 0, 1}, {35, 35, 1, 1, 0, 1}}, 1, 1, inputs, 13});
    }
  }
}

TEST_F(KernelTest, RoundingToBfloat16TakesTheEvenOfTwoAndKeepsNan) {
  const auto rounded = [](float value) { return BitCast<float>(RoundedBits(value)); };
  EXPECT_EQ(rounded(257), 256);
  EXPECT_EQ(rounded(-259), -260);
  EXPECT_EQ(rounded(257.01f), 258);
  EXPECT_EQ(rounded(-INFINITY), -INFINITY);
  for (uint32_t nan : {0x7F800001u, 0x7FFFFFFFu, 0xFFFFFFFFu}) {
    EXPECT_TRUE(std::isnan(rounded(BitCast<float>(nan))));
  }
}

TEST_F(KernelTest, ATransposeMovesEachValueAndTouchesNoOther) {
  for (const InstructionSet& set : InstructionSets()) {
    for (int i = 0; i < 200; ++i) {
      const int rows = Draw(1, 50), cols = Draw(1, 50);
      const int in_stride = cols + Draw(0, 3), out_stride = rows + Draw(0, 3);
      const bool accumulate = Draw(0, 1);
      const Doubles in = Values(rows * in_stride);
      Doubles wanted = Values(cols * out_stride);
      std::vector<float> our_in(in.begin(), in.end()), out(wanted.begin(), wanted.end());
      for (int cell = 0; cell < rows * cols; ++cell) {
        double& result = wanted[cell % cols * out_stride + cell / cols];
        result = accumulate * result + in[cell / cols * in_stride + cell % cols];
      }
      Transpose(set.isa, rows, cols, our_in.data(), in_stride, out.data(), out_stride, accumulate);
      ExpectClose(out, wanted, "transpose");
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
      for (TileSize size : TileSizes(family, window)) Check(shape, *TiledConv(shape, size, size));
    }
  }
}

// The last tile of a phase is short at most of these lengths, and a DFT wraps over the padding.
TEST_F(KernelTest, EveryEndOfAPhaseMatchesTheReference) {
  int wrapped = 0, shortened = 0;
  for (TileFamily family : {TileFamily::kWinograd, TileFamily::kFft}) {
    for (int i = 0; i < 150; ++i) {
      const int kernel = 2 * Draw(1, 3) + 1, est = Draw(1, 3), reach = (kernel - 1) * est;
      const int pad = Draw(0, reach), in = Draw(1, 24) + std::max(reach - 2 * pad, 0);
      const Window window{in, in + 2 * pad - reach, kernel, 1, pad, est};
      const ConvShape shape{{window, window}, Draw(1, 2), 1, 2, 3};
      const TileSize size = TileSizes(family, window).back();
      wrapped += size.lines < size.inputs();
      shortened += LastTileSize(size, window).lines < size.lines;
      Check(shape, *TiledConv(shape, size, size));
    }
  }
  EXPECT_GT(wrapped, 20);
  EXPECT_GT(shortened, 20);
}

TEST_F(KernelTest, ShapesPastOneBlockStripOrChunkMatchTheReference) {
  const ConvShape wide{{{50, 50, 3, 1, 1, 1}, {700, 700, 3, 1, 2, 2}}, 2, 1, 3, 2};
  const ConvShape deep{{{6, 6, 3, 1, 1, 1}, {7, 7, 3, 1, 1, 1}}, 1, 1, 40, 530};
  const ConvShape many_terms{{{9, 9, 3, 1, 1, 1}, {8, 8, 3, 1, 1, 1}}, 1, 1, 530, 20};
  const ConvShape pointwise{{{300, 300, 1, 1, 0, 1}, {300, 300, 1, 1, 0, 1}}, 1, 1, 2, 40};
  for (const char* name : {"gemm", "sparse", "winograd", "fft"}) {
    setenv("ECAFFE_CONV", name, 1);
    for (const ConvShape& shape : {wide, deep, many_terms, pointwise}) {
      Check(shape, *ChooseConvKernel<float>(shape));
      CheckPrediction(shape, *ChooseConvKernel<float>(shape));
    }
  }
}

// Wide tiles take several packs of results at once, and those that are left over singly.
TEST_F(KernelTest, WholeRegisterTilesOfTheTransformedProductsMatchTheReference) {
  for (const InstructionSet& set : InstructionSets()) {
    setenv("ECAFFE_ISA", set.name.c_str(), 1);
    for (int i = 0; i < 8; ++i) {
      SetThreads(Draw(1, 3));
      setenv("ECAFFE_CONV", i % 2 ? "fft" : "winograd", 1);
      const int est = Draw(1, 3), height = Draw(1, 8), width = Draw(1, 20);
      const Windows windows{{height, height, 3, 1, est, est}, {width, width, 3, 1, est, est}};
      const ConvShape shape{windows, 1, 1, Draw(49, i < 4 ? 90 : 300), Draw(49, i < 4 ? 150 : 70)};
      Check(shape, *ChooseConvKernel<float>(shape));
      CheckPrediction(shape, *ChooseConvKernel<float>(shape));
    }
  }
}

// With few tiles, large filters are sorted a run of terms at a time, where the threads can share
// out the packs of results.
TEST_F(KernelTest, LargeFiltersOnFewTilesMatchTheReference) {
  const Windows windows{{6, 6, 7, 1, 6, 2}, {5, 5, 7, 1, 6, 2}};
  for (const InstructionSet& set : InstructionSets()) {
    setenv("ECAFFE_ISA", set.name.c_str(), 1);
    for (int i = 0; i < 4; ++i) {
      SetThreads(1 + i / 2);
      setenv("ECAFFE_CONV", i % 2 ? "fft" : "winograd", 1);
      const ConvShape shape{windows, 1, 1, Draw(113, 127), Draw(113, 127)};
      Check(shape, *ChooseConvKernel<float>(shape));
      CheckPrediction(shape, *ChooseConvKernel<float>(shape));
    }
  }
}

TEST_F(KernelTest, WholeRegisterTilesOfADeepProductMatchTheReference) {
  const ConvShape shape{{{16, 16, 1, 1, 0, 1}, {32, 32, 1, 1, 0, 1}}, 1, 1, 600, 13};
  for (const InstructionSet& set : InstructionSets()) {
    setenv("ECAFFE_ISA", set.name.c_str(), 1);
    for (int i = 0; i < 6; ++i) CheckPrediction(shape, *GemmConv<float>(shape));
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
