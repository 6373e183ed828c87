// Winograd and FFT convolution. In the transformed domain each point is one matrix product:
//   Y[point] (tiles x outputs) = X[point] (tiles x inputs) * W[point]^T
// and the gradients are the other two products of those three matrices. The phases of an eConv
// are simply more tiles. Chosen for stride 1 when there are enough channels to pay for transforms.
//
// Transformed weights are never stored whole (fc6's would take 8 GB): a chunk of outputs is laid
// out as (tap, output, input), and a few points of it are made just before their products.
#include <numeric>

#include "caffe/kernels/blas.hpp"
#include "caffe/kernels/tiling.hpp"

namespace caffe::kernels {
namespace {

constexpr int64_t kCachedSpectrum = 1 << 20;  // floats
constexpr int64_t kLargestSpectrum = 1 << 26;
constexpr int kFewestTiles = 256;  // in a block, to pay for transforming the weights again
constexpr int kPointsAtOnce = 6;

int BlockTiles(const ConvShape& shape, int points) {
  const int64_t per_tile = points * RoundUp(shape.inputs, kPack);
  const int64_t wanted = std::max<int64_t>(kCachedSpectrum / per_tile, kFewestTiles);
  return std::clamp<int64_t>(kLargestSpectrum / per_tile, 1, wanted);
}

class Tiled : public ConvKernel<float> {
 public:
  Tiled(const ConvShape& shape, TileSize rows, TileSize cols)
      : s_(shape),
        row_points_(rows.points()),
        col_points_(cols.points()),
        tiling_(shape, rows, cols, BlockTiles(shape, row_points_ * col_points_)),
        chunk_(std::min(shape.outputs, rows.family == TileFamily::kFft ? 128 : 256)),
        inputs_(RoundUp(shape.inputs, kPack)),
        matrix_(chunk_ * inputs_ + kPack),
        slices_(Threads() / std::gcd(Threads(), row_points_)) {}

  std::string name() const override {
    return (tiling_.rows.size.family == TileFamily::kFft ? "fft " : "winograd ") +
           std::to_string(tiling_.rows.size.outputs) + "x" +
           std::to_string(tiling_.cols.size.outputs);
  }

  void Forward(const float* x, const float* w, const float* bias, float* y) const override {
    const Spectrum in = InSpectrum(), out = OutSpectrum();
    ForEachBlock([&](int g, const Block& block) {
      tiling_.Load(block, {x + s_.InPlane(0, g), s_.inputs, true}, in);
      ForEachChunk([&](int first, int count) {
        ForEachWeightMatrix(w + FirstWeight(g, first), count, block,
                            [&](int point, Range tiles, const float* weights) {
                              SerialGemm<float>(tiles.size(), count, s_.inputs, 1,
                                                {in.At(point, tiles.begin), in.tile_stride},
                                                {weights, inputs_, true}, 0,
                                                out.At(point, tiles.begin), out.tile_stride);
                            });
        tiling_.Store(block, out, {y + s_.OutPlane(0, g, first), count, false},
                      bias ? bias + g * s_.outputs + first : nullptr);
      });
    });
  }

  void BackwardData(const float* dy, const float* w, float* dx) const override {
    ForEachElement(s_.InPlane(s_.batch, 0), [=](int64_t i) { dx[i] = 0; });
    const Spectrum in = InSpectrum(), out = OutSpectrum();
    ForEachBlock([&](int g, const Block& block) {
      ForEachChunk([&](int first, int count) {
        tiling_.Load(block, {dy + s_.OutPlane(0, g, first), count, false}, out);
        ForEachWeightMatrix(w + FirstWeight(g, first), count, block,
                            [&](int point, Range tiles, const float* weights) {
                              SerialGemm<float>(tiles.size(), s_.inputs, count, 1,
                                                {out.At(point, tiles.begin), out.tile_stride},
                                                {weights, inputs_}, first > 0,
                                                in.At(point, tiles.begin), in.tile_stride);
                            });
      });
      tiling_.Store(block, in, {dx + s_.InPlane(0, g), s_.inputs, true}, nullptr);
    });
  }

  void BackwardWeights(const float* x, const float* dy, float* dw) const override {
    const Spectrum in = InSpectrum(), out = OutSpectrum();
    ForEachBlock([&](int g, const Block& block) {
      tiling_.Load(block, {x + s_.InPlane(0, g), s_.inputs, true}, in);
      ForEachChunk([&](int first, int count) {
        tiling_.Load(block, {dy + s_.OutPlane(0, g, first), count, false}, out);
        AddWeightGradient(in, out, block.tiles, count, dw + FirstWeight(g, first));
      });
    });
  }

 private:
  Spectrum InSpectrum() const {
    return {Slot::kInput, row_points_ * col_points_, tiling_.most_tiles, s_.inputs};
  }
  Spectrum OutSpectrum() const {
    return {Slot::kOutput, row_points_ * col_points_, tiling_.most_tiles, chunk_};
  }
  int64_t FirstWeight(int group, int output) const {
    return (int64_t(group) * s_.outputs + output) * s_.inputs * s_.taps();
  }

  template <typename Visit>
  void ForEachBlock(Visit visit) const {
    for (int g = 0; g < s_.groups; ++g) {
      for (const Block& block : tiling_.blocks) visit(g, block);
    }
  }

  template <typename Visit>
  void ForEachChunk(Visit visit) const {
    for (int first = 0; first < s_.outputs; first += chunk_) {
      visit(first, std::min(chunk_, s_.outputs - first));
    }
  }

  // Threads take rows of points, and slices of [0, length) where the rows do not share out evenly.
  // Calls visit(row, slice, scratch), with `matrices` weight matrices of scratch.
  template <typename Visit>
  void ForEachPointRow(int length, int matrices, Visit visit) const {
    const int slices = std::min<int>(slices_, DivideUp(length, 2 * kPack));
    float* scratch = Workspace<float>(Slot::kPerThread, matrices * matrix_ * Threads());
    ForEach(row_points_ * slices, matrix_ * col_points_, [&](int64_t item, int thread) {
      const int slice = item % slices;
      visit(item / slices, Range{length * slice / slices, length * (slice + 1) / slices},
            scratch + thread * matrices * matrix_);
    });
  }

  // Calls product(point, tiles, W[point]) for every point, for `count` outputs from `w` on.
  template <typename Product>
  void ForEachWeightMatrix(const float* w, int count, const Block& block, Product product) const {
    const int width = s_.cols.kernel;
    const int64_t packs = count * inputs_ / kPack;
    float* by_tap = Workspace<float>(Slot::kWeights, s_.taps() * matrix_);
    ForEach(count, s_.taps() * inputs_, [&](int64_t o, int) {
      Transpose(s_.inputs, s_.taps(), w + FirstWeight(0, o), s_.taps(), by_tap + o * inputs_,
                matrix_);
    });
    ForEachPointRow(block.tiles, width + kPointsAtOnce,
                    [&](int row, Range tiles, float* half_done) {
                      float* matrices = half_done + width * matrix_;
                      for (int t = 0; t < width; ++t) {
                        tiling_.mix(tiling_.rows.weight.to_points().Rows(row, 1),
                                    {by_tap + t * matrix_, width * matrix_},
                                    {half_done + t * matrix_, 0}, packs, false);
                      }
                      for (int first = 0; first < col_points_; first += kPointsAtOnce) {
                        const int points = std::min(kPointsAtOnce, col_points_ - first);
                        tiling_.mix(tiling_.cols.weight.to_points().Rows(first, points),
                                    {half_done, matrix_}, {matrices, matrix_}, packs, false);
                        for (int i = 0; i < points; ++i)
                          product(row * col_points_ + first + i, tiles, matrices + i * matrix_);
                      }
                    });
  }

  // The transpose of ForEachWeightMatrix.
  void AddWeightGradient(const Spectrum& in, const Spectrum& out, int tiles, int count,
                         float* dw) const {
    const int width = s_.cols.kernel;
    float* half_done = Workspace<float>(Slot::kWeights, row_points_ * width * matrix_);
    ForEachPointRow(count, kPointsAtOnce, [&](int row, Range outputs, float* matrices) {
      for (int first = 0; first < col_points_; first += kPointsAtOnce) {
        const int points = std::min(kPointsAtOnce, col_points_ - first);
        for (int i = 0; i < points; ++i) {
          const int point = row * col_points_ + first + i;
          SerialGemm<float>(outputs.size(), inputs_, tiles, 1,
                            {out.At(point) + outputs.begin, out.tile_stride, true},
                            {in.At(point), in.tile_stride}, 0, matrices + i * matrix_, inputs_);
        }
        tiling_.mix(tiling_.cols.weight.to_cells().Cols(first, points), {matrices, matrix_},
                    {half_done + row * width * matrix_ + outputs.begin * inputs_, matrix_},
                    outputs.size() * inputs_ / kPack, first > 0);
      }
    });
    const int64_t stride = inputs_ + kPack;
    float* scratch = Workspace<float>(Slot::kPerThread, s_.taps() * stride * Threads());
    ForEach(count, s_.taps() * inputs_, [&](int64_t o, int thread) {
      float* by_tap = scratch + thread * s_.taps() * stride;
      for (int t = 0; t < width; ++t) {
        tiling_.mix(tiling_.rows.weight.to_cells(),
                    {half_done + t * matrix_ + o * inputs_, width * matrix_},
                    {by_tap + t * stride, width * stride}, inputs_ / kPack, false);
      }
      Transpose(s_.taps(), s_.inputs, by_tap, stride, dw + FirstWeight(0, o), s_.taps(), nullptr,
                true);
    });
  }

  ConvShape s_;
  int row_points_, col_points_;
  Tiling tiling_;
  int chunk_;       // outputs handled together
  int64_t inputs_;  // rounded up to whole packs; lanes past the last channel are never read back
  int64_t matrix_;  // floats from one weight matrix of a chunk to the next
  int slices_;
};

}  // namespace

std::unique_ptr<ConvKernel<float>> TiledConv(const ConvShape& shape, TileSize rows, TileSize cols) {
  return std::make_unique<Tiled>(shape, rows, cols);
}

}  // namespace caffe::kernels
