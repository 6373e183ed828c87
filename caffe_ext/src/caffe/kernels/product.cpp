// Each thread packs a panel of b that stays in its second cache, and passes all of a over it, one
// sliver of rows at a time. A sliver's sums wait in the first cache until they are written,
// unless they can be finished in their registers.
#include "caffe/kernels/product.hpp"

#include <cmath>
#include <optional>
#include <set>

#include "caffe/kernels/bfloat16.hpp"
#include "caffe/kernels/threads.hpp"
#include "caffe/kernels/workspace.hpp"

namespace caffe::kernels {
namespace {

constexpr int kMostDepth = 512;
constexpr int kMostColumns = 256;
constexpr int kRowsAhead = 4;    // of b, for prefetching
constexpr int kPanel = 1 << 16;  // floats

// Products are then so fast that Strassen's additions pay only in deep ones, and the second cache
// holds a panel twice as deep.
bool IsWide(Isa isa) { return isa == Isa::kAvx512 || isa == Isa::kWide; }

// The bounds of an activation that only clamps.
std::optional<std::pair<float, float>> Bounds(Activation activation) {
  if (activation.kind == Activation::kNone) return {{-INFINITY, INFINITY}};
  if (activation.alpha != 0) return {};
  if (activation.kind == Activation::kRelu) return {{0, INFINITY}};
  if (activation.kind == Activation::kRelu6) return {{0, 6}};
  return {};
}

// One register tile. Not inlined: in a larger function GCC keeps some of the sums in memory, which
// halves the speed.
__attribute__((noinline)) void SumTile(Isa isa, int count, const float* a, const float* panel,
                                       float* out) {
  Vectorised(isa, [=](auto set) {
    using Vector = typename decltype(set)::Vector;
    constexpr int kRows = decltype(set)::kRows, kVectors = decltype(set)::kVectors;
    const Vector* b = reinterpret_cast<const Vector*>(panel);
    Vector sums[kRows * kVectors];
#pragma GCC unroll 32
    for (int i = 0; i < kRows * kVectors; ++i) sums[i] = Vector{};
#pragma GCC unroll 4
    for (int64_t p = 0; p < count; ++p) {
#pragma GCC unroll 32
      for (int i = 0; i < kRows * kVectors; ++i) {
        sums[i] += a[p * kRows + i / kVectors] * b[p * kVectors + i % kVectors];
      }
    }
#pragma GCC unroll 32
    for (int i = 0; i < kRows * kVectors; ++i) reinterpret_cast<Vector*>(out)[i] = sums[i];
  });
}

}  // namespace

// One thread's columns: `width` of them in each block, from `first` on.
struct Product::Share {
  const float* b;  // from column `first` on
  int64_t ldb;
  float* c;
  int64_t ldc;
  Finish<float> finish;
  int n, first, width;
  float *panel, *sums;

  int Start(const Term& term) const { return std::min(first + term.col * width, n); }
  int Count(const Term& term) const { return std::min(width, n - Start(term)); }
};

std::vector<Product::Step> Product::Steps(int levels) {
  const std::vector<Step> strassen = {
      {{{0, 0, 1}, {1, 1, 1}}, {{0, 0, 1}, {1, 1, 1}}, {{0, 0, 1}, {1, 1, 1}}},
      {{{1, 0, 1}, {1, 1, 1}}, {{0, 0, 1}}, {{1, 0, 1}, {1, 1, -1}}},
      {{{0, 0, 1}}, {{0, 1, 1}, {1, 1, -1}}, {{0, 1, 1}, {1, 1, 1}}},
      {{{1, 1, 1}}, {{1, 0, 1}, {0, 0, -1}}, {{0, 0, 1}, {1, 0, 1}}},
      {{{0, 0, 1}, {0, 1, 1}}, {{1, 1, 1}}, {{0, 0, -1}, {0, 1, 1}}},
      {{{1, 0, 1}, {0, 0, -1}}, {{0, 0, 1}, {0, 1, 1}}, {{1, 1, 1}}},
      {{{0, 1, 1}, {1, 1, -1}}, {{1, 0, 1}, {1, 1, 1}}, {{0, 0, 1}}}};
  const auto nested = [](const std::vector<Term>& outer, const std::vector<Term>& inner) {
    std::vector<Term> terms;
    for (const Term& o : outer) {
      for (const Term& i : inner) {
        terms.push_back({2 * o.row + i.row, 2 * o.col + i.col, o.sign * i.sign});
      }
    }
    return terms;
  };
  std::vector<Step> steps = {{{{0, 0, 1}}, {{0, 0, 1}}, {{0, 0, 1}}}};
  for (int level = 0; level < levels; ++level) {
    std::vector<Step> finer;
    for (const Step& o : steps) {
      for (const Step& i : strassen) {
        finer.push_back({nested(o.a, i.a), nested(o.b, i.b), nested(o.c, i.c)});
      }
    }
    steps = finer;
  }
  std::set<std::pair<int, int>> begun, ended;
  for (size_t i = 0; i < steps.size(); ++i) {
    for (Term& to : steps[i].c) to.first = begun.insert({to.row, to.col}).second;
    for (Term& to : steps.rbegin()[i].c) to.last = ended.insert({to.row, to.col}).second;
  }
  return steps;
}

int Product::LevelsFor(int m, int n, int k) {
  const int side = std::min(m, k);
  const int shortest = IsWide(ChosenInstructionSet().isa) ? 1024 : 320;
  return side >= 4096 && n >= 768 ? 2 : side >= shortest && n >= 384 ? 1 : 0;
}

int Product::Deeper() const { return parts_ > 1 && IsWide(isa_) ? 2 : 1; }

Product::Product(int m, int k, int levels, bool paired)
    : isa_(ChosenInstructionSet().isa),
      paired_(paired),
      m_(m),
      k_(k),
      parts_(1 << levels),
      steps_(Steps(levels)) {
  Vectorised(isa_, [&](auto set) {
    rows_ = set.kRows;
    cols_ = set.kVectors * set.kLanes;
  });
  slivers_ = DivideUp(DivideUp(m, parts_), rows_);
  depth_ = DivideUp(k, paired ? 2 : parts_);
  depth_at_once_ = DivideUp(depth_, DivideUp(depth_, kMostDepth * Deeper()));
}

// For each step, run of depth and sliver: the sliver's columns, one after the other.
void Product::Pack(const float* a, float* packed) const {
  ForEach(steps_.size() * slivers_, rows_ * depth_, [&](int64_t item, int) {
    const int step = item / slivers_, sliver = item % slivers_;
    for (int begin = 0; begin < depth_; begin += depth_at_once_) {
      const int count = std::min(depth_at_once_, depth_ - begin);
      float* out = packed + ((int64_t(step) * depth_ + begin) * slivers_ + sliver * count) * rows_;
      std::fill_n(out, count * rows_, 0.f);
      if (paired_) {
        PackPairs(a, sliver, {begin, begin + count}, out);
        continue;
      }
      for (const Term& term : steps_[step].a) {
        const int64_t row = (term.row * slivers_ + sliver) * rows_, col = term.col * depth_ + begin;
        for (int r = 0; r < rows_ && row + r < m_; ++r) {
          for (int i = 0; i < count && col + i < k_; ++i) {
            out[i * rows_ + r] += term.sign * a[(row + r) * k_ + col + i];
          }
        }
      }
    }
  });
}

void Product::PackPairs(const float* a, int sliver, Range depth, float* out) const {
  for (int r = 0; r < rows_ && sliver * rows_ + r < m_; ++r) {
    const float* row = a + int64_t(sliver * rows_ + r) * k_;
    for (int i = depth.begin; i < depth.end; ++i) {
      out[(i - depth.begin) * rows_ + r] = Pair(row[2 * i], 2 * i + 1 < k_ ? row[2 * i + 1] : 0);
    }
  }
}

template <typename Set>
void Product::PackPairedColumns(const Share& share, Range depth) const {
  constexpr int kCols = Set::kVectors * Set::kLanes;
  static constexpr float kZeros[kMostColumns] = {};
  const int64_t tile_stride = (depth.size() + 1) * kCols, ldb = share.ldb;
  const int width = share.width, count = std::min(width, share.n - share.first);
  for (int i = depth.begin; i < depth.end; ++i) {
    const float* first = share.b + 2 * i * ldb;
    const float* second = 2 * i + 1 < k_ ? first + ldb : kZeros;
    float* out = share.panel + (i - depth.begin) * kCols;
    int j = 0;
    for (; j + kCols <= count; j += kCols, out += tile_stride) {
      for (int line = j; line < j + kCols; line += 16) {
        __builtin_prefetch(first + kRowsAhead * ldb + line, 0, 2);
        __builtin_prefetch(second + kRowsAhead * ldb + line, 0, 2);
      }
#pragma omp simd
      for (int lane = 0; lane < kCols; ++lane) out[lane] = Pair(first[j + lane], second[j + lane]);
    }
    for (; j < width; j += kCols, out += tile_stride) {
      std::fill_n(out, kCols, 0.f);
      for (int lane = 0; j + lane < count; ++lane)
        out[lane] = Pair(first[j + lane], second[j + lane]);
    }
  }
}

template <typename Set>
void Product::PackColumns(const Share& share, const Step& step, Range depth) const {
  using Vector = typename Set::Vector;
  constexpr int kCols = Set::kVectors * Set::kLanes;
  const int64_t tile_stride = (depth.size() + 1) * kCols;
  for (const Term& term : step.b) {
    const bool adds = &term != &step.b[0];
    const float sign = term.sign;
    for (int i = 0; i < depth.size(); ++i) {
      const int64_t row = term.row * depth_ + depth.begin + i;
      const int count = row < k_ ? share.Count(term) : 0;
      const float* in = count ? share.b + row * share.ldb + term.col * share.width : share.b;
      float* out = share.panel + i * kCols;
      int j = 0;
      for (; j + kCols <= count; j += kCols, out += tile_stride) {
        for (int v = 0; v < Set::kVectors; ++v) {
          if (v * Set::kLanes % 16 == 0) {
            __builtin_prefetch(in + kRowsAhead * share.ldb + j + v * Set::kLanes, 0, 2);
          }
          const Vector value = sign * reinterpret_cast<const Vector*>(in + j)[v];
          Vector* place = reinterpret_cast<Vector*>(out) + v;
          *place = adds ? *place + value : value;
        }
      }
      for (; j < share.width; j += kCols, out += tile_stride) {
        if (!adds) std::fill_n(out, kCols, 0.f);
        for (int lane = 0; j + lane < count; ++lane) out[lane] += sign * in[j + lane];
      }
    }
  }
}

// What the writing of a tile will touch arrives while that tile is summed.
template <typename Set>
INLINE void Product::Prefetch(const Share& share, const Step& step, int sliver, int col) const {
  for (const Term& to : step.c) {
    const int64_t at =
        (to.row * slivers_ + sliver) * Set::kRows * share.ldc + share.Start(to) + col;
    for (int r = 0; r < Set::kRows; ++r) {
      for (int line = 0; line < Set::kVectors * Set::kLanes; line += 16) {
        __builtin_prefetch(share.c + at + r * share.ldc + line, 0, 2);
        if (!share.finish.residual || !to.last) continue;
        __builtin_prefetch(share.finish.residual + at + r * share.ldc + line, 0, 2);
      }
    }
  }
}

template <typename Set>
INLINE void Product::WriteTile(const Share& share, const typename Set::Vector* sums, int top,
                               int left, Range depth) const {
  using Vector = typename Set::Vector;
  const Finish<float> finish = depth.end == depth_ ? share.finish : Finish<float>{};
  const auto bounds = *Bounds(finish.activation);
  const Vector low = Vector{} + bounds.first, high = Vector{} + bounds.second;
  const int64_t ldc = share.ldc;
  float* const c = share.c;
#pragma GCC unroll 32
  for (int i = 0; i < Set::kRows * Set::kVectors; ++i) {
    const int row = top + i / Set::kVectors;
    const int64_t at = row * ldc + left + i % Set::kVectors * Set::kLanes;
    Vector value = sums[i];
    if (depth.begin > 0) value += *reinterpret_cast<const Vector*>(c + at);
    if (finish.bias) value += finish.bias[row];
    if (finish.residual) value += *reinterpret_cast<const Vector*>(finish.residual + at);
    value = value < low ? low : value;  // in this order NaN stays NaN
    *reinterpret_cast<Vector*>(c + at) = value > high ? high : value;
  }
}

template <typename Set, bool kPaired>
void Product::MultiplySliver(const Share& share, const Step& step, const float* a, int sliver,
                             Range depth) const {
  using Vector = typename Set::Vector;
  constexpr int kRows = Set::kRows, kVectors = Set::kVectors, kCols = kVectors * Set::kLanes;
  const int count = depth.size();
  const bool at_edge = (sliver + 1) * kRows > m_ || share.first + share.width > share.n;
  const bool direct = parts_ == 1 && !at_edge && Bounds(share.finish.activation);
  const bool only_stores = direct && depth.begin == 0 && !share.finish.residual;
  for (int j = 0; j < share.width; j += kCols) {
    if (!only_stores) Prefetch<Set>(share, step, sliver, j);
    const float* panel = share.panel + int64_t(j) * (count + 1);
    alignas(64) Vector sums[kRows * kVectors];
    if constexpr (kPaired) {
      SumPairs(isa_, count, a, panel, reinterpret_cast<float*>(sums));
    } else {
      SumTile(isa_, count, a, panel, reinterpret_cast<float*>(sums));
    }
    if (direct) {
      WriteTile<Set>(share, sums, sliver * kRows, share.first + j, depth);
      continue;
    }
#pragma GCC unroll 32
    for (int i = 0; i < kRows * kVectors; ++i) {
      reinterpret_cast<Vector*>(share.sums + i / kVectors * share.width + j)[i % kVectors] =
          sums[i];
    }
  }
  if (direct) return;
  for (const Term& to : step.c) Write(share, to, sliver, depth);
}

template <bool kPaired>
void Product::MultiplyPanel(const Share& share, const Step& step, const float* a, Range slivers,
                            Range depth) const {
  Vectorised(isa_, [&](auto set) {
    if constexpr (kPaired) {
      PackPairedColumns<decltype(set)>(share, depth);
    } else {
      PackColumns<decltype(set)>(share, step, depth);
    }
  });
  const int64_t sliver_size = rows_ * depth.size();
  Vectorised(isa_, [&](auto set) {
    for (int sliver = slivers.begin; sliver < slivers.end; ++sliver) {
      MultiplySliver<decltype(set), kPaired>(share, step, a + sliver * sliver_size, sliver, depth);
    }
  });
}

void Product::Write(const Share& share, const Term& to, int sliver, Range depth) const {
  const bool first = to.first && depth.begin == 0, last = to.last && depth.end == depth_;
  const int top = (to.row * slivers_ + sliver) * rows_, count = share.Count(to);
  const float sign = to.sign;
  for (int row = top; row < std::min(top + rows_, m_); ++row) {
    const int64_t at = row * share.ldc + share.Start(to);
    const float* sums = share.sums + (row - top) * share.width;
    float* out = share.c + at;
    if (!first) {
#pragma omp simd
      for (int j = 0; j < count; ++j) out[j] += sign * sums[j];
    } else if (!last) {
#pragma omp simd
      for (int j = 0; j < count; ++j) out[j] = sign * sums[j];
    }
    if (last) share.finish.Apply(isa_, row, at, count, first ? sums : out, out);
  }
}

int Product::most_columns() const {
  return parts_ *
         std::clamp(kPanel * Deeper() / depth_at_once_ / cols_ * cols_, cols_, kMostColumns);
}

void Product::Multiply(const float* packed, int n, const Columns& b, int64_t ldb,
                       Finish<float> finish, float* c, int64_t ldc) const {
  // With few columns the threads share out the rows.
  const int bands = n < 4 * cols_ * Threads() ? std::min(Threads(), slivers_) : 1;
  const int64_t units = DivideUp(n, parts_ * cols_);
  const int64_t shares =
      std::min(RoundUp(DivideUp(n, most_columns()), bands > 1 ? 1 : Threads()), units);
  const int64_t widest = DivideUp(units, shares) * cols_, panel = (depth_at_once_ + 1) * widest;
  const int64_t per_thread = RoundUp(panel + rows_ * widest, 16);
  float* scratch = Workspace<float>(Slot::kPerThread, per_thread * Threads());
  ForEach(shares * bands, int64_t(m_) * k_ * widest / 16, [&](int64_t item, int thread) {
    const auto start = [&](int64_t share) { return int(units * share / shares * cols_); };
    const int width = start(item / bands + 1) - start(item / bands);
    const int first = parts_ * start(item / bands), band = item % bands;
    const float* columns = b({first, std::min(first + parts_ * width, n)}, thread);
    float* own = scratch + thread * per_thread;
    const Share share{columns, ldb, c, ldc, finish, n, first, width, own, own + panel};
    const Range slivers{slivers_ * band / bands, slivers_ * (band + 1) / bands};
    const float* a = packed;
    for (const Step& step : steps_) {
      for (int begin = 0; begin < depth_; begin += depth_at_once_) {
        const Range depth{begin, std::min(begin + depth_at_once_, depth_)};
        if (paired_) {
          MultiplyPanel<true>(share, step, a, slivers, depth);
        } else {
          MultiplyPanel<false>(share, step, a, slivers, depth);
        }
        a += int64_t(slivers_) * rows_ * depth.size();
      }
    }
  });
}

}  // namespace caffe::kernels
