#include "caffe/kernels/tile_transform.hpp"

#include <cmath>

#include "caffe/kernels/fixed_mix.hpp"
#include "caffe/kernels/threads.hpp"

namespace caffe::kernels {
namespace {

// Winograd's rounding error grows exponentially with the number of lines, the DFT's hardly at
// all. Past 32 cells a DFT written as a matrix costs more than it saves.
constexpr int kMostWinogradLines = 8;
constexpr int kMostFftLines = 32;

constexpr int CellsOf(Role role, int outputs, int kernel) {
  return role == Role::kInput ? outputs + kernel - 1 : role == Role::kWeight ? kernel : outputs;
}

// Toom-Cook: evaluate at small numbers and at infinity, and interpolate with Lagrange's
// polynomials.
constexpr SmallMatrix Winograd(Role role, int lines, int kernel) {
  constexpr int kInfinity = 1;
  constexpr double kAt[] = {0, 0, 1, -1, 2, -2, 0.5, -0.5};
  SmallMatrix matrix{lines, CellsOf(role, lines - kernel + 1, kernel)};
  for (int p = 0; p < lines; ++p) {
    double polynomial[kMostWinogradLines + 1] = {1};  // the product of z - kAt[q] over the others
    double value = 1;                                 // its value at this point
    for (int q = 0; q < lines; ++q) {
      if (q == p || q == kInfinity) continue;
      for (int i = lines; i >= 0; --i) {
        polynomial[i] = (i ? polynomial[i - 1] : 0) - kAt[q] * polynomial[i];
      }
      if (p != kInfinity) value *= kAt[p] - kAt[q];
    }
    double power = 1;
    for (int i = 0; i < matrix.cols; ++i, power *= kAt[p]) {
      const double evaluated = p == kInfinity ? i == matrix.cols - 1 : power;
      matrix.at[p][i] = role == Role::kInput ? polynomial[i] / value : evaluated;
    }
  }
  return matrix;
}

// A frequency adds cos(a - b - c), with a, b and c the angles of input, tap and output. That takes
// three products, as in Gauss's complex multiplication:
//   cos a (cos b + sin b) (cos c - sin c)
//   + (cos a + sin a) cos b sin c
//   + (sin a - cos a) sin b cos c
// A quad holds two frequencies, whose angles are the sum and the difference of the two axes'. An
// axis's first pair of lines is real: it holds the cosines of frequencies 0 and n / 2.
constexpr SmallMatrix Quad(Role role, bool real_rows, bool real_cols) {
  constexpr float kGauss[3][3][2] = {
      {{1, 0}, {1, 1}, {-1, 1}}, {{1, 1}, {1, 0}, {0, 1}}, {{1, -1}, {0, 1}, {1, 0}}};
  const bool of_weights = role == Role::kWeight;
  if (real_rows && real_cols) {
    SmallMatrix matrix{4, 4};
    for (int i = 0; i < 4; ++i) matrix.at[i][of_weights ? i % 2 * 2 + i / 2 : i] = 1;
    return matrix;
  }
  SmallMatrix matrix{kQuadPoints, 4};
  for (int point = 0; point < kQuadPoints; ++point) {
    const int which = point / 3;
    // The weights carry the DFT's factor 2 for a frequency's conjugate.
    const float cosine = (1 + of_weights) * kGauss[int(role)][point % 3][0];
    const float sine = (1 + of_weights) * kGauss[int(role)][point % 3][1];
    const auto set = [&](int row, int col, float value) {
      matrix.at[point][of_weights ? 2 * row + col : 2 * col + row] = value;
    };
    if (real_rows) {
      set(which, 0, cosine), set(which, 1, sine);
    } else if (real_cols) {
      set(0, which, cosine), set(1, which, sine);
    } else {
      const float sign = which ? -1 : 1;
      set(0, 0, cosine), set(1, 1, -sign * cosine), set(1, 0, sine), set(0, 1, sign * sine);
    }
  }
  return matrix;
}

template <Role kRole, int kLines>
constexpr SmallMatrix kWinogradOfThree = Winograd(kRole, kLines, 3);
template <Role kRole, bool kRealRows, bool kRealCols>
constexpr SmallMatrix kQuad = Quad(kRole, kRealRows, kRealCols);

Transform FromMatrix(const SmallMatrix& matrix, Transform::Compiled forward = nullptr,
                     Transform::Compiled backward = nullptr) {
  Transform transform(matrix.rows, matrix.cols, forward, backward);
  for (int r = 0; r < matrix.rows; ++r) {
    for (int c = 0; c < matrix.cols; ++c) transform.Set(r, c, matrix.at[r][c]);
  }
  return transform;
}

template <const SmallMatrix& kMatrix>
Transform Compiled() {
  return FromMatrix(kMatrix, FixedMix<kMatrix, false>, FixedMix<kMatrix, true>);
}

Transform Dft(Role role, TileSize size) {
  const int n = size.lines;
  Transform transform(n, CellsOf(role, size.outputs, size.kernel));
  const double scale = role == Role::kWeight ? 1.0 / n : 1;
  for (int line = 0; line < n; ++line) {
    const int frequency = line == 1 ? n / 2 : line / 2;
    for (int i = 0; i < transform.cells(); ++i) {
      const double angle = 2 * M_PI * frequency * i / n;
      transform.Set(line, i, scale * (line > 1 && line % 2 ? std::sin(angle) : std::cos(angle)));
    }
  }
  return transform;
}

template <Role kRole>
Transform Make(TileSize size) {
  if (size.family == TileFamily::kFft) return Dft(kRole, size);
  if (size.kernel != 3) return FromMatrix(Winograd(kRole, size.lines, size.kernel));
  if (size.lines == 4) return Compiled<kWinogradOfThree<kRole, 4>>();
  if (size.lines == 6) return Compiled<kWinogradOfThree<kRole, 6>>();
  return Compiled<kWinogradOfThree<kRole, 8>>();
}

template <Role kRole>
std::vector<Transform> Quads() {
  return {Compiled<kQuad<kRole, false, false>>(), Compiled<kQuad<kRole, false, true>>(),
          Compiled<kQuad<kRole, true, false>>(), Compiled<kQuad<kRole, true, true>>()};
}

// A DFT wraps around, so a tile that spans its phase needs the padding of one side only.
int64_t FewestLinesForWholePhase(const Window& w) {
  const int64_t cells = DivideUp(w.out, w.est) + w.kernel - 1;
  const int64_t leading = DivideUp(std::max(w.pad - std::min(w.est, w.out) + 1, 0), w.est);
  const int64_t trailing = cells - DivideUp(int64_t(w.in) + w.pad, w.est);
  return cells - std::clamp<int64_t>(trailing, 0, leading);
}

}  // namespace

std::vector<TileSize> TileSizes(TileFamily family, const Window& window) {
  const bool fft = family == TileFamily::kFft;
  std::vector<TileSize> sizes;
  for (int lines = RoundUp(window.kernel, 2); lines <= (fft ? kMostFftLines : kMostWinogradLines);
       lines += 2) {
    const bool spans_phase = fft && lines >= FewestLinesForWholePhase(window);
    const int outputs = spans_phase ? DivideUp(window.out, window.est) : lines - window.kernel + 1;
    sizes.push_back({family, outputs, window.kernel, lines});
    if (outputs >= DivideUp(window.out, window.est)) break;
  }
  return sizes;
}

TileSize LastTileSize(TileSize size, const Window& window) {
  const int left = DivideUp(window.out, window.est) % size.outputs;
  if (size.family == TileFamily::kFft || left == 0) return size;
  const int lines = RoundUp(left + size.kernel - 1, 2);
  return {size.family, lines - size.kernel + 1, size.kernel, lines};
}

Transform::Transform(int lines, int cells, Compiled forward, Compiled backward)
    : lines_(lines),
      cells_(cells),
      matrix_(lines * cells),
      transposed_(lines * cells),
      forward_(forward),
      backward_(backward) {}

TileTransform::TileTransform(TileSize size)
    : size(size),
      input(Make<Role::kInput>(size)),
      weight(Make<Role::kWeight>(size)),
      output(Make<Role::kOutput>(size)) {}

const Transform& QuadTransform(Role role, int row_pair, int col_pair) {
  static const std::vector<Transform> quads[] = {Quads<Role::kInput>(), Quads<Role::kWeight>(),
                                                 Quads<Role::kOutput>()};
  return quads[int(role)][2 * (row_pair == 0) + (col_pair == 0)];
}

}  // namespace caffe::kernels
