#include "caffe/kernels/tile_transform.hpp"

#include <cmath>

namespace caffe::kernels {
namespace {

// Winograd's rounding error grows exponentially with the number of points, the DFT's hardly at
// all. Past 32 cells a DFT written as a matrix costs more than it saves.
constexpr int kMostWinogradPoints = 8;
constexpr int kMostFftInputs = 32;

// Toom-Cook: evaluate at small numbers and at infinity, and interpolate with Lagrange's
// polynomials.
void MakeWinograd(TileTransform* t) {
  const int finite = t->size.points() - 1;
  const std::vector<double> at = finite <= 5 ? std::vector<double>{0, 1, -1, 0.5, -2}
                                             : std::vector<double>{0, 1, -1, 0.5, -0.5, 2, -2};
  for (int p = 0; p <= finite; ++p) {
    std::vector<double> polynomial = {1};  // the product of (z - at[q]) over the other points
    double value = 1;                      // its value at this point
    for (int q = 0; q < finite; ++q) {
      if (q == p) continue;
      polynomial.insert(polynomial.begin(), 0);
      for (int i = 0; i + 1 < polynomial.size(); ++i) polynomial[i] -= at[q] * polynomial[i + 1];
      if (p < finite) value *= at[p] - at[q];
    }
    for (int i = 0; i < polynomial.size(); ++i) t->input.Set(p, i, polynomial[i]);
    const auto power = [&](int i, int count) -> double {
      return p < finite ? std::pow(at[p], i) : i == count - 1;
    };
    for (int i = 0; i < t->size.kernel; ++i) t->weight.Set(p, i, power(i, t->size.kernel) / value);
    for (int i = 0; i < t->size.outputs; ++i) t->output.Set(p, i, power(i, t->size.outputs));
  }
}

// A real DFT of even length n. Frequencies 0 and n/2 take one product. Each other adds
// (2/n) cos(a - b - c), with a, b and c the angles of input, tap and output, in three products, as
// in Gauss's complex multiplication:
//   cos a (cos b + sin b) (cos c - sin c)
//   + (cos a + sin a) cos b sin c
//   + (sin a - cos a) sin b cos c
void MakeFft(TileTransform* t) {
  const int n = t->size.inputs();
  int point = 0;
  // Adds a point whose rows are p cos + q sin of the frequency's angle, for each pair {p, q}.
  struct Wave {
    double cosine, sine;
  };
  const auto add = [&](int frequency, Wave input, Wave weight, Wave output) {
    for (auto [matrix, wave] :
         {std::pair{&t->input, input}, {&t->weight, weight}, {&t->output, output}}) {
      for (int i = 0; i < matrix->cells(); ++i) {
        const double angle = 2 * M_PI * frequency * i / n;
        matrix->Set(point, i, wave.cosine * std::cos(angle) + wave.sine * std::sin(angle));
      }
    }
    ++point;
  };
  for (int frequency : {0, n / 2}) add(frequency, {1, 0}, {1.0 / n, 0}, {1, 0});
  const double scale = 2.0 / n;
  for (int frequency = 1; frequency < n / 2; ++frequency) {
    add(frequency, {1, 0}, {scale, scale}, {1, -1});
    add(frequency, {1, 1}, {scale, 0}, {0, 1});
    add(frequency, {-1, 1}, {0, scale}, {1, 0});
  }
}

}  // namespace

std::vector<TileSize> TileSizes(TileFamily family, int kernel) {
  const bool fft = family == TileFamily::kFft;
  std::vector<TileSize> sizes;
  for (TileSize size{family, 1, kernel};
       size.inputs() <= (fft ? kMostFftInputs : kMostWinogradPoints); ++size.outputs) {
    if (!fft || size.inputs() % 2 == 0) sizes.push_back(size);
  }
  return sizes;
}

TileTransform::TileTransform(TileSize size)
    : size(size),
      input(size.points(), size.inputs()),
      weight(size.points(), size.kernel),
      output(size.points(), size.outputs) {
  size.family == TileFamily::kWinograd ? MakeWinograd(this) : MakeFft(this);
}

}  // namespace caffe::kernels
