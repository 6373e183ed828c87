// Fast algorithms for the correlation of a tile with a filter, all of one form:
//   y = output^T * ((weight * w) .* (input * x))
// with one multiplication at each *point*. Transposing the matrices gives both gradients.
//
// Each matrix is applied along one axis and then the other, and takes cells to as many *lines*.
// Winograd's points are the crossings of the lines. The FFT's lines are a cosine and a sine for
// each frequency, and the four values where two such pairs cross, a *quad*, give six points.
#ifndef CAFFE_KERNELS_TILE_TRANSFORM_HPP_
#define CAFFE_KERNELS_TILE_TRANSFORM_HPP_

#include <vector>

#include "caffe/kernels/vector.hpp"
#include "caffe/kernels/window.hpp"

namespace caffe::kernels {

enum class TileFamily { kWinograd, kFft };
enum class Role { kInput, kWeight, kOutput };

constexpr int kQuadPoints = 6;

// Along one axis.
struct TileSize {
  TileFamily family;
  int outputs, kernel;
  int lines;  // even

  int inputs() const { return outputs + kernel - 1; }
};

// Every accurate size of a family for this window.
std::vector<TileSize> TileSizes(TileFamily family, const Window& window);

// The size of each phase's last tile. Winograd's may be shorter than the others: it uses their
// first lines, and so shares their transformed weights.
TileSize LastTileSize(TileSize size, const Window& window);

// A matrix and its transpose, applied as by Mix.
class Transform {
 public:
  using Compiled = void (*)(Isa, const Packs<const float>&, const Packs<float>&, int64_t, bool);

  Transform(int lines, int cells, Compiled forward = nullptr, Compiled backward = nullptr);

  void Set(int line, int cell, double value) {
    matrix_[line * cells_ + cell] = transposed_[cell * lines_ + line] = value;
  }
  Coefficients matrix() const { return {matrix_.data(), lines_, cells_, cells_}; }
  Coefficients transposed() const { return {transposed_.data(), cells_, lines_, lines_}; }
  int lines() const { return lines_; }
  int cells() const { return cells_; }

  void Forward(Isa isa, const Packs<const float>& in, const Packs<float>& out,
               int64_t items) const {
    forward_ ? forward_(isa, in, out, items, false) : Mix(isa, matrix(), in, out, items, false);
  }
  void Backward(Isa isa, const Packs<const float>& in, const Packs<float>& out, int64_t items,
                bool accumulate = false) const {
    backward_ ? backward_(isa, in, out, items, accumulate)
              : Mix(isa, transposed(), in, out, items, accumulate);
  }

 private:
  int lines_, cells_;
  std::vector<float> matrix_, transposed_;
  Compiled forward_, backward_;
};

struct TileTransform {
  explicit TileTransform(TileSize size);
  const Transform& Of(Role role) const {
    return role == Role::kInput ? input : role == Role::kWeight ? weight : output;
  }

  TileSize size;
  Transform input, weight, output;
};

// From an FFT's quad to its points; the very first quad has only four. The weights' values come
// row by row, and those of the maps column by column.
const Transform& QuadTransform(Role role, int row_pair, int col_pair);

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_TILE_TRANSFORM_HPP_
