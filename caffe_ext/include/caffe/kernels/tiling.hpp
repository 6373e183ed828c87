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
#include "caffe/kernels/threads.hpp"
#include "caffe/kernels/tile_transform.hpp"
#include "caffe/kernels/workspace.hpp"

namespace caffe::kernels {

struct Strip {
  int image, row, col;  // of its first output cell
  int length;           // in tiles of each phase
  int first_tile;       // within the block
};

struct Block {
  std::vector<Strip> strips;
  int tiles = 0;
};

// A block in the transformed domain: for each point, a matrix of tiles x channels.
struct Spectrum {
  Spectrum(Slot slot, int points, int tiles, int channels);
  float* At(int point, int tile = 0) const {
    return data + point * point_stride + tile * tile_stride;
  }

  int64_t tile_stride, point_stride;
  float* data;
};

// Some channels of x or y.
template <typename T>
struct Maps {
  T* data;
  int channels;
  bool is_input;
};

// The number of tiles along an axis.
inline int64_t TileCount(const Window& window, int tile_outputs) {
  return DivideUp(DivideUp(window.out, window.est), tile_outputs) *
         std::min(window.est, window.out);
}

class Tiling {
 public:
  Tiling(const ConvShape& shape, TileSize row_size, TileSize col_size, int block_tiles);

  // Transforms a block of maps.
  void Load(const Block& block, Maps<const float> maps, const Spectrum& spectrum) const;
  // The transpose of Load. It sets outputs, finished; input tiles overlap, so it adds to
  // those.
  void Store(const Block& block, const Spectrum& spectrum, Maps<float> maps,
             Finish<float> finish) const;

  const TileTransform rows, cols;
  const Isa isa;
  std::vector<Block> blocks;
  int most_tiles = 0;

 private:
  struct Patch;
  template <typename T, typename Visit>
  void ForEachPatch(const Block& block, Maps<T> maps, bool strips_collide, Visit visit) const;

  ConvShape shape_;
  int phases_, strip_length_;
};

// Winograd or FFT convolution on such tiles, for stride 1.
std::unique_ptr<ConvKernel<float>> TiledConv(const ConvShape& shape, TileSize rows, TileSize cols);

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_TILING_HPP_
