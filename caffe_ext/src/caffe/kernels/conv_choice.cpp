// Chooses a convolution kernel. Costs are in multiply-adds at the speed of a large GEMM.
#include <cmath>
#include <cstdlib>
#include <optional>

#include "caffe/kernels/tiling.hpp"
#include "caffe/util/fatal.hpp"

namespace caffe::kernels {
namespace {

constexpr double kTransformSlowdown = 1.5;  // a transform's multiply-add against a GEMM's
constexpr double kMove = 25;                // writing one value to a buffer and reading it back
constexpr int kFewOutputs = 4;

double GemmCost(const ConvShape& s) {
  return double(s.batch) * s.out_area() * s.taps() * s.inputs * (s.outputs + kMove);
}

// The lines of all the tiles along an axis.
double LineCount(const Window& window, TileSize size) {
  const double tiles = DivideUp(window.out, int64_t(window.est) * size.outputs);
  return std::min(window.est, window.out) *
         ((tiles - 1) * size.lines + LastTileSize(size, window).lines);
}

double TiledCost(const ConvShape& s, TileSize rows, TileSize cols) {
  const double spread = rows.family == TileFamily::kFft ? kQuadPoints / 4.0 : 1;
  // Of each crossing of two lines, from a tile of this height and width.
  const auto transform = [&](double height, double width) {
    return kTransformSlowdown * width * (height / cols.lines + 1);
  };
  const double crossings = s.batch * LineCount(s.rows, rows) * LineCount(s.cols, cols);
  const double inputs = RoundUp(s.inputs, kPack), outputs = RoundUp(s.outputs, kPack);
  return crossings * spread * (inputs * outputs + kMove * (inputs + outputs)) +
         crossings * inputs * transform(rows.inputs(), cols.inputs()) +
         crossings * outputs * transform(rows.outputs, cols.outputs) +
         inputs * outputs * rows.lines * cols.lines * transform(rows.kernel, cols.kernel);
}

// The cheapest tiling that costs less than `limit`, if any.
std::optional<std::pair<TileSize, TileSize>> CheapestTiles(const ConvShape& shape,
                                                           const std::string& forced,
                                                           double limit) {
  std::optional<std::pair<TileSize, TileSize>> best;
  for (const auto& [name, family] :
       {std::pair{"winograd", TileFamily::kWinograd}, std::pair{"fft", TileFamily::kFft}}) {
    if (!forced.empty() && forced != name) continue;
    const std::vector<TileSize> col_sizes = TileSizes(family, shape.cols);
    for (TileSize rows : TileSizes(family, shape.rows)) {
      for (TileSize cols : col_sizes) {
        const double cost = TiledCost(shape, rows, cols);
        if (cost < limit) {
          limit = cost;
          best = {rows, cols};
        }
      }
    }
  }
  return best;
}

}  // namespace

std::string ForcedKernel() {
  const char* value = std::getenv("ECAFFE_CONV");
  const std::string name = value ? value : "";
  for (const char* known : {"", "reference", "gemm", "sparse", "winograd", "depthwise", "fft",
                            "im2col", "aligned", "cudnn"}) {
    if (name == known) return name;
  }
  LOG(FATAL) << "ECAFFE_CONV is '" << name << "'; unset it, or give depthwise or fft; on a CPU "
             << "reference, gemm, sparse or winograd; on a GPU im2col, aligned or cudnn.";
}

template <typename T>
std::unique_ptr<ConvKernel<T>> ChooseConvKernel(const ConvShape& shape, Precision precision) {
  const std::string forced = ForcedKernel();
  if (forced == "reference") return ReferenceConv<T>(shape);
  const bool thin = forced.empty() && shape.groups > 1 && shape.outputs <= kFewOutputs;
  if (shape.inputs == 1 && (thin || forced == "depthwise")) {
    if constexpr (std::is_same_v<T, float>) {
      if (auto kernel = PlanewiseConv(shape)) return kernel;
    }
    return DepthwiseConv<T>(shape);
  }
  if constexpr (std::is_same_v<T, float>) {
    if (shape.rows.stride == 1 && shape.cols.stride == 1 && shape.taps() > 1) {
      const double limit = forced.empty() ? GemmCost(shape) : HUGE_VAL;
      if (const auto tiles = CheapestTiles(shape, forced, limit)) {
        return TiledConv(shape, tiles->first, tiles->second);
      }
    }
  }
  if (forced == "sparse") return GemmConv<T>(shape, Zeros::kSkip);
  return GemmConv<T>(shape, forced == "gemm" ? Zeros::kMultiply : Zeros::kAsIsFaster, precision);
}

template std::unique_ptr<ConvKernel<float>> ChooseConvKernel(const ConvShape&, Precision);
template std::unique_ptr<ConvKernel<double>> ChooseConvKernel(const ConvShape&, Precision);

}  // namespace caffe::kernels
