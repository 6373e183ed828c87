// Fast algorithms for a 1-D correlation of `inputs` cells with `kernel` taps, all of one form:
//   y = output^T * ((weight * w) .* (input * x))
// with one multiplication for each of the `points` rows of the three matrices. Nesting two of them
// gives a 2-D algorithm; transposing the matrices gives both gradients.
#ifndef CAFFE_KERNELS_TILE_TRANSFORM_HPP_
#define CAFFE_KERNELS_TILE_TRANSFORM_HPP_

#include <vector>

#include "caffe/kernels/vector.hpp"

namespace caffe::kernels {

enum class TileFamily { kWinograd, kFft };

struct TileSize {
  TileFamily family;
  int outputs, kernel;

  int inputs() const { return outputs + kernel - 1; }
  int points() const { return family == TileFamily::kWinograd ? inputs() : 3 * inputs() / 2 - 1; }
};

// Every accurate size of a family for this kernel.
std::vector<TileSize> TileSizes(TileFamily family, int kernel);

// Takes cells to points, or by its transpose points to cells.
class PointMatrix {
 public:
  PointMatrix(int points, int cells)
      : points_(points), cells_(cells), to_points_(points * cells), to_cells_(points * cells) {}

  void Set(int point, int cell, double value) {
    to_points_[point * cells_ + cell] = to_cells_[cell * points_ + point] = value;
  }
  Coefficients to_points() const { return {to_points_.data(), points_, cells_, cells_}; }
  Coefficients to_cells() const { return {to_cells_.data(), cells_, points_, points_}; }
  int cells() const { return cells_; }

 private:
  int points_, cells_;
  std::vector<float> to_points_, to_cells_;
};

struct TileTransform {
  explicit TileTransform(TileSize size);

  TileSize size;
  PointMatrix input, weight, output;
};

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_TILE_TRANSFORM_HPP_
