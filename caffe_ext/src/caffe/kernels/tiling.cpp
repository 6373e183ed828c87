#include "caffe/kernels/tiling.hpp"

namespace caffe::kernels {
namespace {

constexpr int kStripWidth = 256;  // cells: long enough to prefetch, short enough to stay in cache

}  // namespace

// Both strides are odd numbers of cache lines, so that rows and points do not share cache sets.
Spectrum::Spectrum(Slot slot, int points, int tiles, int channels)
    : tile_stride((DivideUp(channels, kPack) | 1) * kPack),
      point_stride(tile_stride * (tiles | 1)),
      data(Workspace<float>(slot, point_stride * points)) {}

// The cells under one strip, for one pack of channels, and two buffers of (row, cell, channel).
struct Tiling::Patch {
  const Strip& strip;
  int channel, channels;
  const PointMatrix &row_matrix, &col_matrix;
  int width;
  Range rows_inside, cols_inside;
  int64_t origin, row_step, area;  // in the maps
  int64_t stride;                  // between the buffers' rows
  float *cells, *mixed;

  // Where a row's first cell that is not padding lies, in the maps and in `cells`.
  int64_t InMaps(int row) const { return origin + row * row_step + cols_inside.begin; }
  float* InCells(int row) const { return cells + row * stride + cols_inside.begin * kPack; }
};

Tiling::Tiling(const ConvShape& shape, TileSize row_size, TileSize col_size, int block_tiles)
    : rows(row_size),
      cols(col_size),
      isa(ChosenInstructionSet().isa),
      shape_(shape),
      phases_(std::min(shape.cols.est, shape.cols.out)) {
  const int64_t row_step = int64_t(row_size.outputs) * shape.rows.est;
  const int64_t col_step = int64_t(col_size.outputs) * shape.cols.est;
  const int across = DivideUp(shape.cols.out, col_step);
  strip_length_ = DivideUp(across, DivideUp(across, std::max<int64_t>(kStripWidth / col_step, 1)));
  const int64_t tiles = shape.batch * TileCount(shape.rows, row_size.outputs) * across * phases_;
  const int64_t share = DivideUp(tiles, std::max<int64_t>(DivideUp(tiles, block_tiles), 1));
  for (int image = 0; image < shape.batch; ++image) {
    for (int row = 0; row < shape.rows.out; ++row) {
      if (row % row_step >= shape.rows.est) continue;  // no tile starts in this row
      for (int first = 0; first < across; first += strip_length_) {
        if (blocks.empty() || blocks.back().tiles >= share) blocks.emplace_back();
        Block& block = blocks.back();
        const int length = std::min(strip_length_, across - first);
        block.strips.push_back({image, row, int(first * col_step), length, block.tiles});
        block.tiles += length * phases_;
        most_tiles = std::max(most_tiles, block.tiles);
      }
    }
  }
}

template <typename T, typename Visit>
void Tiling::ForEachPatch(const Block& block, Maps<T> maps, bool strips_collide,
                          Visit visit) const {
  const bool in = maps.is_input;
  const PointMatrix &row_matrix = in ? rows.input : rows.output,
                    &col_matrix = in ? cols.input : cols.output;
  const int64_t height = in ? shape_.rows.in : shape_.rows.out,
                width = in ? shape_.cols.in : shape_.cols.out;
  const auto patch_width = [&](int length) {
    return ((length - 1) * cols.size.outputs + col_matrix.cells() - 1) * shape_.cols.est + phases_;
  };
  const int64_t stride = (patch_width(strip_length_) | 1) * kPack;
  const int64_t per_thread = stride * (row_matrix.cells() + rows.size.points());
  float* scratch = Workspace<float>(Slot::kPerThread, per_thread * Threads());
  const int64_t packs = DivideUp(maps.channels, kPack), strips = block.strips.size();

  const auto visit_patch = [&](const Strip& strip, int channel, int thread) {
    const int64_t top = strip.row - (in ? shape_.rows.pad : 0),
                  left = strip.col - (in ? shape_.cols.pad : 0);
    const int64_t plane =
        in ? shape_.InPlane(strip.image, 0, channel) : shape_.OutPlane(strip.image, 0, channel);
    float* cells = scratch + thread * per_thread;
    const Range cols_inside = Inside(left, 1, patch_width(strip.length), width);
    const Range rows_inside =
        cols_inside.size() ? Inside(top, shape_.rows.est, row_matrix.cells(), height) : Range{0, 0};
    visit(Patch{strip, channel, std::min(kPack, maps.channels - channel), row_matrix, col_matrix,
                patch_width(strip.length), rows_inside, cols_inside, plane + top * width + left,
                shape_.rows.est * width, height * width, stride, cells,
                cells + stride * row_matrix.cells()});
  };
  if (strips_collide) {
    ForEach(packs, per_thread * strips, [&](int64_t pack, int thread) {
      for (const Strip& strip : block.strips) visit_patch(strip, pack * kPack, thread);
    });
  } else {
    ForEach(strips * packs, per_thread, [&](int64_t item, int thread) {
      visit_patch(block.strips[item / packs], item % packs * kPack, thread);
    });
  }
}

void Tiling::Load(const Block& block, Maps<const float> maps, const Spectrum& spectrum) const {
  const int64_t cell_step = int64_t(shape_.cols.est) * kPack,
                tile_step = cell_step * cols.size.outputs;
  ForEachPatch(block, maps, false, [&](const Patch& p) {
    for (int row = 0; row < p.row_matrix.cells(); ++row) {
      const bool inside = row >= p.rows_inside.begin && row < p.rows_inside.end;
      float* line = p.cells + row * p.stride;
      const Range kept = inside && p.channels == kPack ? p.cols_inside : Range{0, 0};
      std::fill(line, line + kept.begin * kPack, 0.f);
      std::fill(line + kept.end * kPack, line + p.width * kPack, 0.f);
      if (inside) {
        Transpose(p.channels, p.cols_inside.size(), maps.data + p.InMaps(row), p.area,
                  p.InCells(row), kPack);
      }
    }
    Mix(isa, p.row_matrix.to_points(), {p.cells, p.stride}, {p.mixed, p.stride}, p.width, false);
    for (int point = 0; point < rows.size.points(); ++point) {
      for (int phase = 0; phase < phases_; ++phase) {
        float* tiles =
            spectrum.At(point * cols.size.points(), p.strip.first_tile + phase * p.strip.length);
        Mix(isa, p.col_matrix.to_points(),
            {p.mixed + point * p.stride + phase * kPack, cell_step, tile_step},
            {tiles + p.channel, spectrum.point_stride, spectrum.tile_stride}, p.strip.length,
            false);
      }
    }
  });
}

void Tiling::Store(const Block& block, const Spectrum& spectrum, Maps<float> maps,
                   Finish<float> finish) const {
  const int64_t cell_step = int64_t(shape_.cols.est) * kPack,
                tile_step = cell_step * cols.size.outputs;
  const bool overlap = maps.is_input;
  ForEachPatch(block, maps, overlap, [&](const Patch& p) {
    for (int point = 0; point < rows.size.points(); ++point) {
      float* line = p.mixed + point * p.stride;
      if (overlap) std::fill_n(line, p.width * kPack, 0.f);
      for (int phase = 0; phase < phases_; ++phase) {
        const float* tiles =
            spectrum.At(point * cols.size.points(), p.strip.first_tile + phase * p.strip.length);
        Mix(isa, p.col_matrix.to_cells(),
            {tiles + p.channel, spectrum.point_stride, spectrum.tile_stride},
            {line + phase * kPack, cell_step, tile_step}, p.strip.length, overlap);
      }
    }
    Mix(isa, p.row_matrix.to_cells(), {p.mixed, p.stride}, {p.cells, p.stride}, p.cols_inside.end,
        false);
    const int count = p.cols_inside.size();
    for (int row = p.rows_inside.begin; row < p.rows_inside.end; ++row) {
      if (overlap) {
        Transpose(count, p.channels, p.InCells(row), kPack, maps.data + p.InMaps(row), p.area,
                  true);
        continue;
      }
      Transpose(count, p.channels, p.InCells(row), kPack, p.mixed, count);
      for (int c = 0; c < p.channels; ++c) {
        const int64_t at = p.InMaps(row) + c * p.area;
        finish.Apply(isa, p.channel + c, at, count, p.mixed + c * count, maps.data + at);
      }
    }
  });
}

}  // namespace caffe::kernels
