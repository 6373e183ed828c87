#include "caffe/kernels/tiling.hpp"

namespace caffe::kernels {
namespace {

constexpr int64_t kStripWidth = 128;  // cells; a patch stays in the second cache
// A block's spectrum, in floats: as much as stays in cache, but with enough tiles to pay for
// transforming the weights again.
constexpr int64_t kCachedSpectrum = 1 << 20;
constexpr int64_t kLargestSpectrum = 1 << 26;
constexpr int64_t kFewestTiles = 256;

}  // namespace

// The cells under one strip, for one pack of channels.
struct Tiling::Patch {
  const Strip& strip;
  Role role;
  int channel, channels;
  const Transform& down;
  int width;
  Range rows_inside, cols_inside;
  int64_t origin, row_step, area;  // in the maps
  // Two buffers of (row, cell, channel), one for the quads of a pair of lines, and their strides.
  float *cells = nullptr, *lines = nullptr, *quads = nullptr;
  int64_t stride = 0, quad_stride = 0;

  // Where a row's first cell that is not padding lies, in the maps and in `cells`.
  int64_t InMaps(int row) const { return origin + row * row_step + cols_inside.begin; }
  float* InCells(int row) const { return cells + row * stride + cols_inside.begin * kPack; }

  // Asks for one of `parts` shares of the cells. Their runs are too short for the processor to
  // foresee them.
  void Prefetch(const float* maps, int part, int parts) const {
    for (int c = channels * part / parts; c < channels * (part + 1) / parts; ++c) {
      for (int row = rows_inside.begin; row < rows_inside.end; ++row) {
        const float* run = maps + InMaps(row) + c * area;
        for (int i = 0; i < cols_inside.size(); i += kPack) __builtin_prefetch(run + i, 0, 2);
      }
    }
  }
};

TiledAxis::TiledAxis(const Window& window, TileSize size)
    : full(size),
      last(LastTileSize(size, window)),
      step(int64_t(size.outputs) * window.est),
      count(DivideUp(window.out, step)),
      full_count(count - (last.size.lines < size.lines)) {}

Tiling::Tiling(const ConvShape& shape, TileSize row_size, TileSize col_size)
    : rows(shape.rows, row_size),
      cols(shape.cols, col_size),
      isa(ChosenInstructionSet().isa),
      fft(row_size.family == TileFamily::kFft),
      bands(col_size.lines / 2),
      band_points(fft ? row_size.lines / 2 * kQuadPoints : 2 * row_size.lines),
      shape_(shape),
      phases_(std::min(shape.cols.est, shape.cols.out)) {
  const int64_t longest = std::max<int64_t>(DivideUp(kStripWidth, cols.step), 1);
  strip_length_ = DivideUp(cols.count, DivideUp(cols.count, longest));
  CutIntoBlocks();
  for (Block& block : blocks) {
    NumberTiles(&block);
    most_tiles = std::max(most_tiles, block.tiles);
  }
}

void Tiling::CutIntoBlocks() {
  const int64_t per_tile = bands * band_points * RoundUp(shape_.inputs, kPack);
  const int64_t wanted = std::max<int64_t>(kCachedSpectrum / per_tile, kFewestTiles);
  const int64_t most = std::clamp<int64_t>(kLargestSpectrum / per_tile, 1, wanted);
  const int64_t row_phases = std::min(shape_.rows.est, shape_.rows.out);
  const int64_t tiles = shape_.batch * row_phases * rows.count * phases_ * cols.count;
  const int64_t share = DivideUp(tiles, std::max<int64_t>(DivideUp(tiles, most), 1));
  for (int image = 0; image < shape_.batch; ++image) {
    for (int row = 0; row < shape_.rows.out; ++row) {
      if (row % rows.step >= shape_.rows.est) continue;  // no tile starts in this row
      for (int first = 0; first < cols.count; first += strip_length_) {
        if (blocks.empty() || blocks.back().tiles >= share) blocks.emplace_back();
        const int end = std::min(first + strip_length_, cols.count);
        const bool low = row / rows.step == rows.full_count, ends_narrow = end > cols.full_count;
        blocks.back().strips.push_back(
            {image, row, int(first * cols.step), low, end - first - ends_narrow, ends_narrow});
        blocks.back().tiles += (end - first) * phases_;
      }
    }
  }
}

void Tiling::NumberTiles(Block* block) const {
  int next = 0;
  const auto number = [&](bool low, bool narrow) {
    for (Strip& strip : block->strips) {
      if (strip.low != low) continue;
      (narrow ? strip.first_narrow_tile : strip.first_tile) = next;
      next += phases_ * (narrow ? strip.ends_narrow : strip.length);
    }
    return next;
  };
  block->full.begin = number(false, true);
  block->full.end = number(false, false);
  block->low_end = number(true, false);
  number(true, true);
}

Range Tiling::TilesAt(const Block& block, int point) const {
  if (fft) return {0, point >= 4 && point < kQuadPoints ? 0 : block.tiles};
  const bool in_low = point % rows.full.size.lines < rows.last.size.lines;
  const bool in_narrow = point / rows.full.size.lines < cols.last.size.lines;
  if (in_low && in_narrow) return {0, block.tiles};
  return {in_narrow ? 0 : block.full.begin, in_low ? block.low_end : block.full.end};
}

Tiling::Patch Tiling::PatchOf(const Strip& strip, int channel, int channels, Role role) const {
  const bool in = role == Role::kInput;
  const int64_t height = in ? shape_.rows.in : shape_.rows.out;
  const int64_t width = in ? shape_.cols.in : shape_.cols.out;
  const int64_t top = strip.row - (in ? shape_.rows.pad : 0);
  const int64_t left = strip.col - (in ? shape_.cols.pad : 0);
  const int64_t plane =
      in ? shape_.InPlane(strip.image, 0, channel) : shape_.OutPlane(strip.image, 0, channel);
  const Transform& down = (strip.low ? rows.last : rows.full).Of(role);
  const int last_cells = (strip.ends_narrow ? cols.last : cols.full).Of(role).cells();
  const int covered = (strip.length + strip.ends_narrow - 1) * cols.step +
                      (last_cells - 1) * shape_.cols.est + phases_;
  const Range cols_inside = Inside(left, 1, covered, width);
  const Range rows_inside =
      cols_inside.size() ? Inside(top, shape_.rows.est, down.cells(), height) : Range{0, 0};
  return {strip,
          role,
          channel,
          std::min(kPack, channels - channel),
          down,
          covered,
          rows_inside,
          cols_inside,
          plane + top * width + left,
          shape_.rows.est * width,
          height * width};
}

// Calls visit(patch, the patch that is likely to follow it).
template <typename T, typename Visit>
void Tiling::ForEachPatch(const Block& block, Maps<T> maps, bool strips_collide,
                          Visit visit) const {
  const int64_t widest = (strip_length_ - 1) * cols.step + phases_ +
                         (cols.full.Of(maps.role).cells() - 1) * int64_t(shape_.cols.est);
  const int64_t stride = (widest | 1) * kPack, quad_stride = (strip_length_ * phases_ | 1) * kPack;
  const int64_t cells = stride * rows.full.Of(maps.role).cells();
  const int64_t lines = stride * rows.full.size.lines;
  const int64_t per_thread = cells + lines + fft * 4 * bands * quad_stride;
  float* scratch = Workspace<float>(Slot::kPerThread, per_thread * Threads());
  const int64_t packs = DivideUp(maps.channels, kPack), strips = block.strips.size();

  const auto patch_of = [&](int64_t item) {
    return PatchOf(block.strips[item % strips], item / strips * kPack, maps.channels, maps.role);
  };
  const int64_t together = strips_collide ? strips : 1;
  ForEach(strips * packs / together, per_thread * together, [&](int64_t group, int thread) {
    for (int64_t item = group * together; item < (group + 1) * together; ++item) {
      Patch patch = patch_of(item);
      patch.cells = scratch + thread * per_thread;
      patch.lines = patch.cells + cells;
      patch.quads = patch.lines + lines;
      patch.stride = stride;
      patch.quad_stride = quad_stride;
      visit(patch, patch_of(std::min(item + 1, strips * packs - 1)));
    }
  });
}

// Calls visit(transform across, first cell, cells between tiles, first tile, tiles between, count),
// with as long runs as there are. A strip's tiles are numbered by position, then by phase.
template <typename Visit>
void Tiling::ForEachRunOfTiles(const Patch& patch, Visit visit) const {
  const Strip& strip = patch.strip;
  const Transform& across = cols.full.Of(patch.role);
  if (phases_ >= strip.length) {
    for (int i = 0; i < strip.length; ++i) {
      visit(across, i * cols.step, 1, strip.first_tile + i * phases_, 1, phases_);
    }
  } else {
    for (int phase = 0; phase < phases_; ++phase) {
      visit(across, phase, cols.step, strip.first_tile + phase, phases_, strip.length);
    }
  }
  if (strip.ends_narrow) {
    visit(cols.last.Of(patch.role), strip.length * cols.step, 1, strip.first_narrow_tile, 1,
          phases_);
  }
}

// Where a line's tiles lie once they are transformed across: at their points, or for an FFT in
// the patch's quads.
Packs<float> Tiling::Crossings(const Patch& p, int line, int tile, int64_t tile_step,
                               const Spectrum& spectrum) const {
  if (!fft) {
    return {spectrum.At(line, p.channel, tile), rows.full.size.lines * spectrum.point_stride,
            tile_step * kPack};
  }
  return {p.quads + line % 2 * p.quad_stride + (tile - p.strip.first_tile) * kPack,
          2 * p.quad_stride, tile_step * kPack};
}

void Tiling::LoadLines(const Patch& p, int pair, const Spectrum& spectrum) const {
  for (int line : {2 * pair, 2 * pair + 1}) {
    ForEachRunOfTiles(p, [&](const Transform& across, int64_t cell, int64_t cell_step, int tile,
                             int tile_step, int count) {
      const float* cells = p.lines + line * p.stride + cell * kPack;
      across.Forward(isa, {cells, int64_t(shape_.cols.est) * kPack, cell_step * kPack},
                     Crossings(p, line, tile, tile_step, spectrum), count);
    });
  }
  for (int band = 0; fft && band < bands; ++band) {
    float* points =
        spectrum.At(band * band_points + pair * kQuadPoints, p.channel, p.strip.first_tile);
    QuadTransform(p.role, pair, band)
        .Forward(isa, {p.quads + 4 * band * p.quad_stride, p.quad_stride},
                 {points, spectrum.point_stride}, p.strip.length * phases_);
  }
}

void Tiling::StoreLines(const Patch& p, int pair, const Spectrum& spectrum) const {
  for (int band = 0; fft && band < bands; ++band) {
    const float* points =
        spectrum.At(band * band_points + pair * kQuadPoints, p.channel, p.strip.first_tile);
    QuadTransform(p.role, pair, band)
        .Backward(isa, {points, spectrum.point_stride},
                  {p.quads + 4 * band * p.quad_stride, p.quad_stride}, p.strip.length * phases_);
  }
  const bool overlap = p.role == Role::kInput;
  for (int line : {2 * pair, 2 * pair + 1}) {
    float* cells = p.lines + line * p.stride;
    if (overlap) std::fill_n(cells, p.width * kPack, 0.f);
    ForEachRunOfTiles(p, [&](const Transform& across, int64_t cell, int64_t cell_step, int tile,
                             int tile_step, int count) {
      across.Backward(isa, Crossings(p, line, tile, tile_step, spectrum).ToRead(),
                      {cells + cell * kPack, int64_t(shape_.cols.est) * kPack, cell_step * kPack},
                      count, overlap);
    });
  }
}

void Tiling::Load(const Block& block, Maps<const float> maps, const Spectrum& spectrum) const {
  ForEachPatch(block, maps, false, [&](const Patch& p, const Patch& next) {
    for (int row = 0; row < p.down.cells(); ++row) {
      const bool inside = row >= p.rows_inside.begin && row < p.rows_inside.end;
      float* line = p.cells + row * p.stride;
      const Range kept = inside && p.channels == kPack ? p.cols_inside : Range{0, 0};
      std::fill(line, line + kept.begin * kPack, 0.f);
      std::fill(line + kept.end * kPack, line + p.width * kPack, 0.f);
      if (inside) {
        Transpose(isa, p.channels, p.cols_inside.size(), maps.data + p.InMaps(row), p.area,
                  p.InCells(row), kPack);
      }
    }
    p.down.Forward(isa, {p.cells, p.stride}, {p.lines, p.stride}, p.width);
    for (int pair = 0, pairs = p.down.lines() / 2; pair < pairs; ++pair) {
      next.Prefetch(maps.data, pair, pairs);
      LoadLines(p, pair, spectrum);
    }
  });
}

void Tiling::Store(const Block& block, const Spectrum& spectrum, Maps<float> maps,
                   Finish<float> finish) const {
  const bool overlap = maps.role == Role::kInput;
  ForEachPatch(block, maps, overlap, [&](const Patch& p, const Patch&) {
    for (int pair = 0, pairs = p.down.lines() / 2; pair < pairs; ++pair) {
      p.Prefetch(maps.data, pair, pairs);
      if (finish.residual) p.Prefetch(finish.residual, pair, pairs);
      StoreLines(p, pair, spectrum);
    }
    p.down.Backward(isa, {p.lines, p.stride}, {p.cells, p.stride}, p.cols_inside.end);
    const int count = p.cols_inside.size();
    for (int row = p.rows_inside.begin; row < p.rows_inside.end; ++row) {
      if (overlap) {
        Transpose(isa, count, p.channels, p.InCells(row), kPack, maps.data + p.InMaps(row), p.area,
                  true);
        continue;
      }
      Transpose(isa, count, p.channels, p.InCells(row), kPack, p.lines, count);
      for (int c = 0; c < p.channels; ++c) {
        const int64_t at = p.InMaps(row) + c * p.area;
        finish.Apply(isa, p.channel + c, at, count, p.lines + c * count, maps.data + at);
      }
    }
  });
}

}  // namespace caffe::kernels
