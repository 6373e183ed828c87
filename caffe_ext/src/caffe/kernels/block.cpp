// A row of a map is held in one of two forms. As *lines*, each channel's cells lie in a zero
// border, with even and odd columns apart if they are strided, so that every tap is a fixed offset.
// As a *panel*, it is laid out as tile x channel x cell, which a 1x1 layer reads from front to
// back.
#include "caffe/kernels/block.hpp"

#include <cmath>
#include <numeric>
#include <utility>

#include "caffe/kernels/workspace.hpp"

namespace caffe::kernels {
namespace {

constexpr int kMostTaps = 7;      // along an axis
constexpr int kShortestRow = 32;  // cells
constexpr int kFewestRows = 8;    // for each thread
constexpr int kRowsOfAnItem = 32;
constexpr int kGatedAtOnce = 64;  // cells, so that their panel stays in the cache
constexpr int kSmallestTile = 8;

// A product's sums are a tile of two vectors for each output of a sliver.
template <typename Set>
constexpr int kSliver = Set::kRows * Set::kVectors / 2;
template <typename Set>
constexpr int kTile = 2 * Set::kLanes;

// An activation that only clamps is applied in registers. Any other takes a pass of its own.
struct Clamp {
  explicit Clamp(Activation activation) {
    const bool is_relu = activation.kind == Activation::kRelu;
    if (activation.alpha == 0 && (is_relu || activation.kind == Activation::kRelu6)) {
      low = 0;
      high = is_relu ? INFINITY : 6;
    } else {
      rest = activation;
    }
  }

  // Sum i goes to place(i). The bounds are read as volatile: or else the compiler holds them in two
  // registers that the sums need.
  template <typename Set, int kCount, typename Place>
  INLINE void Store(const typename Set::Vector* sums, Place place) const {
    using Vector = typename Set::Vector;
    const volatile float &lowest = low, &highest = high;
    const Vector least = lowest - Vector{}, most = highest - Vector{};
#pragma GCC unroll 32
    for (int i = 0; i < kCount; ++i) {
      const Vector raised = least > sums[i] ? least : sums[i];  // in this order NaN stays NaN
      *reinterpret_cast<Vector*>(place(i)) = most < raised ? most : raised;
    }
  }
  void ApplyRest(Isa isa, int64_t count, float* values) const {
    if (rest.kind == Activation::kNone) return;
    ActivateRun<float>(isa, rest, count, values, 0, nullptr, values);
  }

  float low = -INFINITY, high = INFINITY;
  Activation rest;
};

template <typename Set, int kVectors>
INLINE void MultiplyTile(const RowProduct& layer, int first, const float* tile, const Clamp& clamp,
                         float* out, int64_t stride) {
  using Vector = typename Set::Vector;
  constexpr int kRows = kSliver<Set>;
  const float* weights = layer.packed.data() + int64_t(first) * layer.inputs;
  const Vector* cells = reinterpret_cast<const Vector*>(tile);
  Vector sums[kRows * kVectors];
#pragma GCC unroll 32
  for (int i = 0; i < kRows * kVectors; ++i) sums[i] = layer.bias[first + i / kVectors] - Vector{};
#pragma GCC unroll 4
  for (int64_t c = 0; c < layer.inputs; ++c) {
#pragma GCC unroll 32
    for (int i = 0; i < kRows * kVectors; ++i) {
      sums[i] += weights[c * kRows + i / kVectors] * cells[2 * c + i % kVectors];
    }
  }
  clamp.Store<Set, kRows * kVectors>(
      sums, [=](int i) { return out + i / kVectors * stride + i % kVectors * Set::kLanes; });
}

// The sliver of outputs from `first` on, for `count` cells and up to a vector past them. Not
// inlined: in a larger function GCC keeps some of the sums in memory, which halves the speed.
__attribute__((noinline)) void MultiplyRow(Isa isa, const RowProduct& layer, int first,
                                           const float* panel, int count, const Clamp& clamp,
                                           float* out, int64_t stride) {
  Vectorised(isa, [&](auto set) {
    using Set = decltype(set);
    for (int j = 0; j < count; j += kTile<Set>) {
      const float* tile = panel + int64_t(j) * layer.inputs;
      if (count - j > Set::kLanes) {
        MultiplyTile<Set, 2>(layer, first, tile, clamp, out + j, stride);
      } else {
        MultiplyTile<Set, 1>(layer, first, tile, clamp, out + j, stride);
      }
    }
  });
}

// `count` cells of each output plane, from a panel. `sums` has room for a sliver of whole tiles.
template <typename Set>
INLINE void Project(Isa isa, const RowProduct& layer, const float* panel, int count, float* sums,
                    int64_t area, const float* residual, float* y) {
  const int width = RoundUp(count, kTile<Set>);
  for (int first = 0; first < layer.outputs; first += kSliver<Set>) {
    const int end = std::min(first + kSliver<Set>, layer.outputs);
    for (int c = first; c < end; ++c) {
      for (int j = 0; j < count; j += 16) __builtin_prefetch(y + c * area + j, 1);
    }
    MultiplyRow(isa, layer, first, panel, count, Clamp({}), sums, width);
    for (int c = first; c < end; ++c) {
      ActivateRun<float>(isa, layer.activation, count, sums + (c - first) * width, 0,
                         residual ? residual + c * area : nullptr, y + c * area);
    }
  }
}

// The input columns of one phase of the stride.
struct ColumnRun {
  int first, count;
  int place;  // in a line
};

// One thread's rows.
template <typename Set>
class BlockRows {
 public:
  BlockRows(Isa isa, const MobileBlock& block)
      : isa_(isa),
        b_(block),
        rows_(block.depthwise.rows),
        cols_(block.depthwise.cols),
        channels_(block.depthwise.groups),
        width_(RoundUp(cols_.out, kTile<Set>)) {
    const int64_t reach =
        std::max<int64_t>(cols_.Input(cols_.out - 1, cols_.kernel - 1) + 1, cols_.in);
    const int phase_length = RoundUp(DivideUp(reach + cols_.pad, cols_.stride) + Set::kLanes, 8);
    const auto place = [&](int col) {
      return col % cols_.stride * phase_length + col / cols_.stride;
    };
    line_ = phase_length * cols_.stride;
    for (int tap = 0; tap < cols_.kernel; ++tap) offsets_[tap] = place(tap * cols_.est);
    for (int first = 0; first < cols_.stride; ++first) {
      runs_[first] = {first, int(DivideUp(cols_.in - first, cols_.stride)),
                      place(cols_.pad + first)};
    }
    lines_size_ = RoundUp(RoundUp(channels_, kSliver<Set>) * line_, 16);
    const int64_t of_input = b_.expand ? b_.expand->inputs * RoundUp(cols_.in, kTile<Set>) : 0;
    panel_size_ = RoundUp(std::max(of_input, int64_t(channels_) * width_), 16);
  }

  int64_t scratch_size() const {
    return rows_.kernel * lines_size_ + panel_size_ + RoundUp(kSliver<Set> * width_, 16);
  }

  // The borders are never left written to, so `scratch` is cleared once, before its first use.
  INLINE void Start(const float* x, float* scratch) {
    x_ = x;
    lines_ = scratch;
    panel_ = lines_ + rows_.kernel * lines_size_;
    sums_ = panel_ + panel_size_;
    std::fill_n(held_, kMostTaps, -1);
  }

  // `y` and `residual` are the picture's.
  INLINE void Make(int row, const float* residual, float* y) {
    const Range taps = rows_.Taps(row);
    const float* lines[kMostTaps];
    for (int tap = taps.begin; tap < taps.end; ++tap) lines[tap] = LinesFor(row, tap);
    const int64_t first = int64_t(row) * cols_.out;
    Convolve(taps, lines, y + first);
    if (!b_.project) return;
    Project<Set>(isa_, *b_.project, panel_, cols_.out, sums_, b_.depthwise.out_area(),
                 residual ? residual + first : nullptr, y + first);
  }

 private:
  using Vector = typename Set::Vector;

  // If the input row is not held, it takes the place of one that this output row does not read.
  INLINE const float* LinesFor(int row, int tap) {
    const int input = rows_.Input(row, tap);
    int slot = std::find(held_, held_ + rows_.kernel, input) - held_;
    if (slot == rows_.kernel) {
      const auto is_spare = [&](int held) {
        const int64_t offset = held - rows_.Input(row, 0);
        return held < 0 || offset < 0 || offset % rows_.est || offset / rows_.est >= rows_.kernel;
      };
      slot = std::find_if(held_, held_ + rows_.kernel, is_spare) - held_;
      held_[slot] = input;
      for (int i = 0; i < cols_.stride; ++i) Fill(input, runs_[i], lines_ + slot * lines_size_);
    }
    return lines_ + slot * lines_size_;
  }

  INLINE void Gather(const float* cells, int count, float* out) const {
    if (cols_.stride == 1) {
#pragma omp simd
      for (int j = 0; j < count; ++j) out[j] = cells[j];
    } else {
#pragma omp simd
      for (int j = 0; j < count; ++j) out[j] = cells[2 * int64_t(j)];
    }
  }

  INLINE void Fill(int input, ColumnRun run, float* lines) const {
    const int64_t area = b_.depthwise.in_area();
    const float* cells = x_ + int64_t(input) * cols_.in + run.first;
    lines += run.place;
    if (!b_.expand) {
      for (int c = 0; c < channels_; ++c) Gather(cells + c * area, run.count, lines + c * line_);
      return;
    }
    const RowProduct& layer = *b_.expand;
    for (int c = 0; c < layer.inputs; ++c) {
      for (int j = 0; j < run.count; j += kTile<Set>) {
        Gather(cells + c * area + j * cols_.stride, std::min(kTile<Set>, run.count - j),
               panel_ + int64_t(j) * layer.inputs + c * kTile<Set>);
      }
    }
    const Clamp clamp(layer.activation);
    for (int first = 0; first < channels_; first += kSliver<Set>) {
      MultiplyRow(isa_, layer, first, panel_, run.count, clamp, lines + first * line_, line_);
      for (int c = first; c < first + kSliver<Set>; ++c) {
        clamp.ApplyRest(isa_, run.count, lines + c * line_);
        *reinterpret_cast<Vector*>(lines + c * line_ + run.count) = Vector{};
      }
    }
  }

  // Some vectors of one channel, from cell j on. `place(j)` is where each goes.
  template <int kVectors, typename Place>
  INLINE void Correlate(Range taps, const float* const* lines, int channel, int j,
                        const Clamp& clamp, Place place) const {
    const float* filter = b_.filters + channel * b_.depthwise.taps();
    Vector sums[kVectors];
#pragma GCC unroll 8
    for (Vector& sum : sums) sum = Vector{} + (b_.finish.bias ? b_.finish.bias[channel] : 0);
    for (int u = taps.begin; u < taps.end; ++u) {
      for (int v = 0; v < cols_.kernel; ++v) {
        const Vector* cells =
            reinterpret_cast<const Vector*>(lines[u] + channel * line_ + offsets_[v] + j);
#pragma GCC unroll 8
        for (int i = 0; i < kVectors; ++i) sums[i] += filter[u * cols_.kernel + v] * cells[i];
      }
    }
    clamp.Store<Set, kVectors>(sums, [=](int i) { return place(j + i * Set::kLanes); });
  }

  template <typename Place>
  INLINE void CorrelateRow(Range taps, const float* const* lines, int channel, const Clamp& clamp,
                           Place place) const {
    unsigned j = 0;
    for (; j + 7 * Set::kLanes < cols_.out; j += 8 * Set::kLanes)
      Correlate<8>(taps, lines, channel, j, clamp, place);
    for (; j + 3 * Set::kLanes < cols_.out; j += 4 * Set::kLanes)
      Correlate<4>(taps, lines, channel, j, clamp, place);
    for (; j < cols_.out; j += Set::kLanes) Correlate<1>(taps, lines, channel, j, clamp, place);
  }

  // Into the panel; or, if nothing projects it, into y.
  INLINE void Convolve(Range taps, const float* const* lines, float* y) const {
    const Clamp clamp(b_.finish.activation);
    const int64_t channels = channels_;
    for (int c = 0; c < channels; ++c) {
      if (b_.project) {
        float* const own = panel_ + c * kTile<Set>;
        CorrelateRow(taps, lines, c, clamp, [=](unsigned j) {
          return own + (j - j % kTile<Set>)*channels + j % kTile<Set>;
        });
      } else {
        float* const out = y + c * b_.depthwise.out_area();
        for (int j = 0; j < cols_.out; j += 16)
          __builtin_prefetch(out + 2 * b_.depthwise.out_area() + j, 1);
        CorrelateRow(taps, lines, c, clamp, [sums = sums_](int j) { return sums + j; });
        ActivateRun<float>(isa_, clamp.rest, cols_.out, sums_, 0, nullptr, out);
      }
    }
    if (b_.project) clamp.ApplyRest(isa_, channels * width_, panel_);
  }

  Isa isa_;
  MobileBlock b_;
  Window rows_, cols_;
  int channels_, width_;
  int64_t line_, lines_size_, panel_size_;
  int offsets_[kMostTaps];
  ColumnRun runs_[2];
  const float* x_;
  float *lines_, *panel_, *sums_;
  int held_[kMostTaps];  // the input row in each set of lines
};

// Output rows this far apart share input rows.
int RowStep(const Window& rows) { return rows.est / std::gcd(rows.est, rows.stride); }

// For each picture and row of the gates, a panel of one tile: they repeat along it.
std::vector<float> GateTiles(const GatedProjection& g, int tile) {
  const int64_t channels = g.project->inputs;
  std::vector<float> tiles;
  tiles.reserve(g.batch * g.gate_rows * channels * tile);
  for (int n = 0; n < g.batch; ++n) {
    for (int row = 0; row < g.gate_rows; ++row) {
      for (int c = 0; c < channels; ++c) {
        const float* gates = g.gates + ((n * channels + c) * g.gate_rows + row) * g.gate_cols;
        for (int j = 0; j < tile; ++j) tiles.push_back(gates[j % g.gate_cols]);
      }
    }
  }
  return tiles;
}

// `count` cells of each plane of x, times their gates.
template <typename Set>
INLINE void FillGated(const float* x, int64_t channels, int64_t area, int count, const float* gates,
                      float* panel) {
  constexpr int kPlanesAhead = 8;  // the processor does not foresee steps as long as a plane
  for (int c = 0; c < channels; ++c) {
    const float *cells = x + c * area, *gate = gates + c * kTile<Set>;
    for (int first = 0; first < count; first += kTile<Set>) {
      if (c + kPlanesAhead < channels) __builtin_prefetch(cells + kPlanesAhead * area + first);
      float* tile = panel + first * channels + c * kTile<Set>;
      if (count - first >= kTile<Set>) {
#pragma omp simd
        for (int j = 0; j < kTile<Set>; ++j) tile[j] = cells[first + j] * gate[j];
      } else {
        std::fill_n(tile, kTile<Set>, 0.f);
        for (int j = 0; j < count - first; ++j) tile[j] = cells[first + j] * gate[j];
      }
    }
  }
}

}  // namespace

RowProduct::RowProduct(Isa isa, int output_count, int input_count, const float* w,
                       const float* shifts, Activation after)
    : outputs(output_count), inputs(input_count), activation(after) {
  int sliver = 0;
  Vectorised(isa, [&](auto set) { sliver = kSliver<decltype(set)>; });
  bias.resize(RoundUp(outputs, sliver));
  packed.resize(bias.size() * inputs);
  if (shifts) std::copy_n(shifts, outputs, bias.begin());
  for (int64_t o = 0; o < outputs; ++o) {
    for (int c = 0; c < inputs; ++c) {
      packed[(o / sliver * inputs + c) * sliver + o % sliver] = w[o * inputs + c];
    }
  }
}

bool CanFuse(const ConvShape& s) {
  const bool is_small = std::max(s.rows.kernel, s.cols.kernel) <= kMostTaps && s.cols.stride <= 2;
  return s.inputs == 1 && s.outputs == 1 && is_small;
}

bool PaysToFuse(const ConvShape& s) {
  const bool mostly_border = s.cols.Input(s.cols.out, s.cols.kernel) + s.cols.pad > 4 * s.cols.in;
  return s.cols.out >= kShortestRow && s.batch * s.rows.out >= kFewestRows * Threads() &&
         !mostly_border;
}

void PredictBlock(Isa isa, const MobileBlock& block, const float* x, float* y) {
  const ConvShape& s = block.depthwise;
  std::vector<int> order;  // phase by phase
  const int step = RowStep(s.rows);
  for (int phase = 0; phase < std::min(step, s.rows.out); ++phase) {
    for (int64_t row = phase; row < s.rows.out; row += step) order.push_back(row);
  }
  const int64_t wanted = std::max<int64_t>(step, s.rows.out / kRowsOfAnItem);
  const int64_t items =
      std::min<int64_t>(RoundUp(wanted, DivideUp(Threads(), s.batch)), s.rows.out);
  const int64_t in_size = (block.expand ? block.expand->inputs : s.groups) * s.in_area();
  const int64_t out_size = (block.project ? block.project->outputs : s.groups) * s.out_area();

  int64_t per_thread = 0;
  Vectorised(isa,
             [&](auto set) { per_thread = BlockRows<decltype(set)>(isa, block).scratch_size(); });
  float* scratch = Workspace<float>(Slot::kPerThread, per_thread * Threads());
  std::vector<char> cleared(Threads());
  ForEach(s.batch * items, s.groups * s.out_area(), [&](int64_t item, int thread) {
    float* own = scratch + thread * per_thread;
    if (!std::exchange(cleared[thread], true)) std::fill_n(own, per_thread, 0.f);
    const int64_t n = item / items, part = item % items;
    const float* residual = block.residual ? block.residual + n * out_size : nullptr;
    Vectorised(isa, [&](auto set) {
      BlockRows<decltype(set)> rows(isa, block);
      rows.Start(x + n * in_size, own);
      for (int64_t i = part * s.rows.out / items; i < (part + 1) * s.rows.out / items; ++i) {
        rows.Make(order[i], residual, y + n * out_size);
      }
    });
  });
}

bool PaysToGate(int width, int gate_cols) {
  return width >= kShortestRow && kSmallestTile % gate_cols == 0;
}

void PredictGated(Isa isa, const GatedProjection& g, const float* x, float* y) {
  const RowProduct& layer = *g.project;
  int tile = 0, sliver = 0;
  Vectorised(isa, [&](auto set) {
    static_assert(kTile<decltype(set)> % kSmallestTile == 0);
    tile = kTile<decltype(set)>;
    sliver = kSliver<decltype(set)>;
  });
  const std::vector<float> gate_tiles = GateTiles(g, tile);
  const int64_t area = int64_t(g.height) * g.width, channels = layer.inputs;
  const int64_t panel_size = channels * kGatedAtOnce;
  const int64_t per_thread = panel_size + sliver * kGatedAtOnce;
  float* scratch = Workspace<float>(Slot::kPerThread, per_thread * Threads());
  ForEach(int64_t(g.batch) * g.height, channels * layer.outputs * g.width,
          [&](int64_t item, int thread) {
            const int64_t n = item / g.height, row = item % g.height;
            const float* gates =
                &gate_tiles[(n * g.gate_rows + row % g.gate_rows) * channels * tile];
            float* panel = scratch + thread * per_thread;
            Vectorised(isa, [&](auto set) {
              using Set = decltype(set);
              for (int col = 0; col < g.width; col += kGatedAtOnce) {
                const int count = std::min(kGatedAtOnce, g.width - col);
                const int64_t cell = row * g.width + col, out = n * layer.outputs * area + cell;
                FillGated<Set>(x + n * channels * area + cell, channels, area, count, gates, panel);
                Project<Set>(isa, layer, panel, count, panel + panel_size, area,
                             g.residual ? g.residual + out : nullptr, y + out);
              }
            });
          });
}

}  // namespace caffe::kernels
