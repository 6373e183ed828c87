// Winograd and FFT convolution. In the transformed domain each point is one matrix product:
//   Y[point] (tiles x outputs) = X[point] (tiles x inputs) * W[point]^T
// and the gradients are the other two products of those three matrices. The phases of an eConv
// are simply more tiles. Chosen for stride 1 when there are enough channels to pay for transforms.
//
// Transformed weights are never stored whole (fc6's would take 8 GB). They are made a few points
// and one pack of channels at a time, in cache and already in the layout that Mix multiplies by;
// BLAS would pack both operands again, which is slow at these sizes.
#include <numeric>

#include "caffe/kernels/blas.hpp"
#include "caffe/kernels/tiling.hpp"

namespace caffe::kernels {
namespace {

constexpr int64_t kCachedSpectrum = 1 << 20;  // floats
constexpr int64_t kLargestSpectrum = 1 << 26;
constexpr int kFewestTiles = 256;  // in a block, to pay for transforming the weights again
constexpr int kPointsAtOnce = 6;
constexpr int kRowsAtOnce = 4;

int BlockTiles(const ConvShape& shape, int points) {
  const int64_t per_tile = points * RoundUp(shape.inputs, kPack);
  const int64_t wanted = std::max<int64_t>(kCachedSpectrum / per_tile, kFewestTiles);
  return std::clamp<int64_t>(kLargestSpectrum / per_tile, 1, wanted);
}

// Weights as a matrix of filters, from the channels that are summed over to those that result.
struct Filters {
  const float* data;
  int results;
  int64_t result_stride;
  int terms;
  int64_t term_stride;
};

class Tiled : public ConvKernel<float> {
 public:
  Tiled(const ConvShape& shape, TileSize rows, TileSize cols)
      : s_(shape),
        row_points_(rows.points()),
        col_points_(cols.points()),
        tiling_(shape, rows, cols, BlockTiles(shape, row_points_ * col_points_)),
        chunk_(std::min(shape.outputs, rows.family == TileFamily::kFft ? 128 : 256)),
        inputs_(RoundUp(shape.inputs, kPack)),
        matrix_(chunk_ * inputs_ + kPack) {}

  std::string name() const override {
    return (tiling_.rows.size.family == TileFamily::kFft ? "fft " : "winograd ") +
           std::to_string(tiling_.rows.size.outputs) + "x" +
           std::to_string(tiling_.cols.size.outputs);
  }

  void Forward(const float* x, const float* w, const float* bias, float* y) const override {
    Predict(x, w, nullptr, {bias}, y);
  }

  Preparation preparation() const override {
    return {"by tap " + std::to_string(chunk_), ByTapBefore(s_.groups, 0)};
  }

  void Prepare(const float* w, float* prepared) const override {
    for (int g = 0; g < s_.groups; ++g) {
      ForEachChunk([&](int first, int count) {
        SortByTap(ForwardFilters(w, g, first, count), prepared + ByTapBefore(g, first));
      });
    }
  }

  void Predict(const float* x, const float* w, const float* prepared, Finish<float> finish,
               float* y) const override {
    const Spectrum in = InSpectrum(), out = OutSpectrum();
    ForEachBlock([&](int g, const Block& block) {
      tiling_.Load(block, {x + s_.InPlane(0, g), s_.inputs, true}, in);
      ForEachChunk([&](int first, int count) {
        const float* by_tap = prepared ? prepared + ByTapBefore(g, first) : nullptr;
        Multiply(in, ForwardFilters(w, g, first, count), by_tap, block.tiles, out, false);
        const int64_t plane = s_.OutPlane(0, g, first);
        tiling_.Store(block, out, {y + plane, count, false},
                      finish.From(g * s_.outputs + first, plane));
      });
    });
  }

  void BackwardData(const float* dy, const float* w, float* dx) const override {
    ForEachElement(s_.InPlane(s_.batch, 0), [=](int64_t i) { dx[i] = 0; });
    const Spectrum in = InSpectrum(), out = OutSpectrum();
    ForEachBlock([&](int g, const Block& block) {
      ForEachChunk([&](int first, int count) {
        tiling_.Load(block, {dy + s_.OutPlane(0, g, first), count, false}, out);
        const Filters filters{w + FirstWeight(g, first), s_.inputs, s_.taps(), count,
                              s_.inputs * s_.taps()};
        Multiply(out, filters, nullptr, block.tiles, in, first > 0);
      });
      tiling_.Store(block, in, {dx + s_.InPlane(0, g), s_.inputs, true}, {});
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

  Filters ForwardFilters(const float* w, int group, int first, int count) const {
    return {w + FirstWeight(group, first), count, s_.inputs * s_.taps(), s_.inputs, s_.taps()};
  }
  int64_t ByTapBefore(int group, int output) const {
    return (group * RoundUp(s_.outputs, kPack) + output) * s_.taps() * (s_.inputs + 1);
  }

  // Lays the filters out as pack of results x tap x term x lane.
  void SortByTap(Filters filters, float* by_tap) const {
    const int packs = DivideUp(filters.results, kPack);
    const int64_t panel = (filters.terms + 1) * kPack;
    ForEach(packs, s_.taps() * panel, [&](int64_t pack, int) {
      const int lanes = std::min<int>(kPack, filters.results - pack * kPack);
      float* taps = by_tap + pack * s_.taps() * panel;
      if (lanes < kPack) std::fill_n(taps, s_.taps() * panel, 0.f);
      for (int term = 0; term < filters.terms; ++term) {
        Transpose(lanes, s_.taps(),
                  filters.data + pack * kPack * filters.result_stride + term * filters.term_stride,
                  filters.result_stride, taps + term * kPack, panel);
      }
    });
  }

  // to[point] = from[point] * W[point] for every point, added to it if `accumulate`. `by_tap` may
  // be null.
  void Multiply(const Spectrum& from, Filters filters, const float* by_tap, int tiles,
                const Spectrum& to, bool accumulate) const {
    const int width = s_.cols.kernel, packs = DivideUp(filters.results, kPack);
    const int64_t panel = (filters.terms + 1) * kPack;  // one tap or point of one pack of results
    if (!by_tap) {
      float* sorted = Workspace<float>(Slot::kWeights, packs * s_.taps() * panel);
      SortByTap(filters, sorted);
      by_tap = sorted;
    }
    // With few tiles the weights dominate, so one pass over the taps serves a band of point rows.
    const int bands = tiles < kFewestTiles / 2 ? DivideUp(row_points_, kRowsAtOnce) : row_points_;
    const int64_t per_thread = (kRowsAtOnce * width + kPointsAtOnce) * panel;
    float* scratch = Workspace<float>(Slot::kPerThread, per_thread * Threads());
    ForEach(bands * packs, panel * col_points_ * tiles, [&](int64_t item, int thread) {
      const int band = item / packs, pack = item % packs;
      const Range rows{row_points_ * band / bands, row_points_ * (band + 1) / bands};
      float *panels = scratch + thread * per_thread, *half_done = panels + kPointsAtOnce * panel;
      Mix(tiling_.isa, tiling_.rows.weight.to_points().Rows(rows.begin, rows.size()),
          {by_tap + pack * s_.taps() * panel, width * panel}, {half_done, width * panel},
          width * panel / kPack, false);
      for (int row = rows.begin; row < rows.end; ++row, half_done += width * panel) {
        for (int first = 0; first < col_points_; first += kPointsAtOnce) {
          const int points = std::min(kPointsAtOnce, col_points_ - first);
          Mix(tiling_.isa, tiling_.cols.weight.to_points().Rows(first, points), {half_done, panel},
              {panels, panel}, filters.terms, false);
          for (int i = 0; i < points; ++i) {
            const int point = row * col_points_ + first + i;
            Mix(tiling_.isa, {from.At(point), tiles, filters.terms, from.tile_stride},
                {panels + i * panel, kPack}, {to.At(point) + pack * kPack, to.tile_stride}, 1,
                accumulate);
          }
        }
      }
    });
  }

  // dW[point] = dY[point]^T * X[point], taken back to taps a row of points at a time.
  void AddWeightGradient(const Spectrum& in, const Spectrum& out, int tiles, int count,
                         float* dw) const {
    const int width = s_.cols.kernel;
    float* half_done = Workspace<float>(Slot::kWeights, row_points_ * width * matrix_);
    float* products = Workspace<float>(Slot::kPerThread, kPointsAtOnce * matrix_ * Threads());
    // Outputs are sliced where the rows of points do not share out evenly among the threads.
    const int slices =
        std::min<int>(Threads() / std::gcd(Threads(), row_points_), DivideUp(count, 2 * kPack));
    ForEach(row_points_ * slices, matrix_ * col_points_, [&](int64_t item, int thread) {
      const int row = item / slices, slice = item % slices;
      const Range outputs{count * slice / slices, count * (slice + 1) / slices};
      float* matrices = products + thread * kPointsAtOnce * matrix_;
      for (int first = 0; first < col_points_; first += kPointsAtOnce) {
        const int points = std::min(kPointsAtOnce, col_points_ - first);
        for (int i = 0; i < points; ++i) {
          const int point = row * col_points_ + first + i;
          SerialGemm<float>(outputs.size(), inputs_, tiles, 1,
                            {out.At(point) + outputs.begin, out.tile_stride, true},
                            {in.At(point), in.tile_stride}, 0, matrices + i * matrix_, inputs_);
        }
        Mix(tiling_.isa, tiling_.cols.weight.to_cells().Cols(first, points), {matrices, matrix_},
            {half_done + row * width * matrix_ + outputs.begin * inputs_, matrix_},
            outputs.size() * inputs_ / kPack, first > 0);
      }
    });
    const int64_t stride = inputs_ + kPack;
    float* scratch = Workspace<float>(Slot::kPerThread, s_.taps() * stride * Threads());
    ForEach(count, s_.taps() * inputs_, [&](int64_t o, int thread) {
      float* by_tap = scratch + thread * s_.taps() * stride;
      for (int t = 0; t < width; ++t) {
        Mix(tiling_.isa, tiling_.rows.weight.to_cells(),
            {half_done + t * matrix_ + o * inputs_, width * matrix_},
            {by_tap + t * stride, width * stride}, inputs_ / kPack, false);
      }
      Transpose(s_.taps(), s_.inputs, by_tap, stride, dw + FirstWeight(0, o), s_.taps(), true);
    });
  }

  ConvShape s_;
  int row_points_, col_points_;
  Tiling tiling_;
  int chunk_;       // outputs handled together
  int64_t inputs_;  // rounded up to whole packs; lanes past the last channel are never read back
  int64_t matrix_;  // floats from one weight matrix of a chunk to the next
};

}  // namespace

std::unique_ptr<ConvKernel<float>> TiledConv(const ConvShape& shape, TileSize rows, TileSize cols) {
  return std::make_unique<Tiled>(shape, rows, cols);
}

}  // namespace caffe::kernels
