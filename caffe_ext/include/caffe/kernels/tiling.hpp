// Cuts maps into tiles and moves them between NCHW and the transformed domain.
//
// With eST d a map is d x d interleaved phases, and a tile takes every d-th cell. A strip is one
// row of tiles of every column phase, so that it covers whole runs of the rows that it touches.
// A block is as many strips as are transformed together.
#ifndef CAFFE_KERNELS_TILING_HPP_
#define CAFFE_KERNELS_TILING_HPP_

#include <memory>
#include <vector>

#include "caffe/kernels/conv.hpp"
#include "caffe/kernels/spectrum.hpp"
#include "caffe/kernels/threads.hpp"
#include "caffe/kernels/tile_transform.hpp"

namespace caffe::kernels {

struct Strip {
  int image, row, col;  // of its first output cell
  bool low;             // its tiles are short in height
  int length;           // in tiles of full width, for each phase
  bool ends_narrow;     // after those, each phase has a tile that is short in width
  int first_tile = 0, first_narrow_tile = 0;  // within the block
};

// Its tiles come in the order narrow, full, low, both; so those that have a point are one run.
struct Block {
  std::vector<Strip> strips;
  int tiles = 0;
  Range full = {};
  int low_end = 0;
};

// Some channels of x or y.
template <typename T>
struct Maps {
  T* data;
  int channels;
  Role role;
};

// The tiles along one axis.
struct TiledAxis {
  TiledAxis(const Window& window, TileSize size);

  TileTransform full, last;
  int64_t step;           // in cells, from a tile to the next of its phase
  int count, full_count;  // of the tiles in a phase
};

// Points are numbered so that each pair of column lines, a *band*, has a run of them.
class Tiling {
 public:
  Tiling(const ConvShape& shape, TileSize row_size, TileSize col_size);

  // The tiles that have this point.
  Range TilesAt(const Block& block, int point) const;

  // Transforms a block of maps.
  void Load(const Block& block, Maps<const float> maps, const Spectrum& spectrum) const;
  // The transpose of Load. It sets outputs, finished; input tiles overlap, so it adds to those.
  void Store(const Block& block, const Spectrum& spectrum, Maps<float> maps,
             Finish<float> finish) const;

  const TiledAxis rows, cols;
  const Isa isa;
  const bool fft;
  const int bands, band_points;
  std::vector<Block> blocks;
  int most_tiles = 0;

 private:
  struct Patch;
  void CutIntoBlocks();
  void NumberTiles(Block* block) const;
  Patch PatchOf(const Strip& strip, int channel, int channels, Role role) const;
  template <typename T, typename Visit>
  void ForEachPatch(const Block& block, Maps<T> maps, bool strips_collide, Visit visit) const;
  template <typename Visit>
  void ForEachRunOfTiles(const Patch& patch, Visit visit) const;
  Packs<float> Crossings(const Patch& patch, int line, int tile, int64_t tile_step,
                         const Spectrum& spectrum) const;
  void LoadLines(const Patch& patch, int pair, const Spectrum& spectrum) const;
  void StoreLines(const Patch& patch, int pair, const Spectrum& spectrum) const;

  ConvShape shape_;
  int phases_, strip_length_;
};

// Winograd or FFT convolution on such tiles, for stride 1.
std::unique_ptr<ConvKernel<float>> TiledConv(const ConvShape& shape, TileSize rows, TileSize cols);

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_TILING_HPP_
