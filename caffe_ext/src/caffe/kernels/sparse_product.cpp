// A column of c is a sum of columns of a, one for each nonzero in b's column. Its sums stay in
// registers, a tile of rows at a time, and a mask of bits says which columns of a to add. Nothing
// that is loaded is used twice, so a is cut into blocks that stay in the first cache.
#include "caffe/kernels/sparse_product.hpp"

#include "caffe/kernels/vector.hpp"
#include "caffe/kernels/workspace.hpp"

namespace caffe::kernels {
namespace {

constexpr int kMostVectors = 12;   // in a tile
constexpr int kFewestVectors = 8;  // with fewer, the sums wait on their own additions
constexpr int kBlockFloats = 6 << 10;
constexpr int kMostColumns = 128;            // that one thread takes at a time
constexpr int kRowsAtOnce = 4;               // of c, as it is written
constexpr int kRowsAhead = 8;                // of b and c, for prefetching
constexpr int64_t kMostWorkspace = 1 << 26;  // floats

using Mask = uint64_t;

constexpr int BlockDepth(int lanes) { return std::min(kBlockFloats / (kMostVectors * lanes), 64); }

template <int kVectors = kMostVectors, typename Body>
INLINE void WithVectorCount(int count, const Body& body) {
  if (count == kVectors) return body(std::integral_constant<int, kVectors>());
  if constexpr (kVectors > 1) WithVectorCount<kVectors - 1>(count, body);
}

INLINE void Prefetch(const float* values, int count) {
  for (int i = 0; i < count; i += 16) __builtin_prefetch(values + i, 0, 2);
}

class Multiplication {
 public:
  Multiplication(int m, int n, int k) : isa_(ChosenInstructionSet().isa), m_(m), n_(n), k_(k) {
    Vectorised(isa_, [&](auto set) { lanes_ = set.kLanes; });
    depth_ = BlockDepth(lanes_);
    blocks_ = DivideUp(k, depth_);
    vectors_ = DivideUp(m, lanes_);
    tiles_ = DivideUp(vectors_, kMostVectors);
    groups_ = DivideUp(n, lanes_);
    // With few columns the threads share out the rows.
    const int fewest = DivideUp(n, kMostColumns);
    bands_ = std::min<int>(DivideUp(Threads(), fewest), tiles_);
    shares_ = bands_ > 1 ? fewest : std::min<int>(RoundUp(fewest, Threads()), groups_);
    widest_ = DivideUp(groups_, shares_) * lanes_;
  }

  // Fitted to timings with AVX2 and AVX-512.
  double BreakEven() const {
    const int64_t workspace = k_ * (m_ + widest_ * Threads());
    if (vectors_ < kFewestVectors || workspace > kMostWorkspace) return 0;
    const double slots = DivideUp(tiles_, bands_) * RoundUp(shares_ * bands_, Threads());
    const double busy = shares_ * tiles_ / slots;
    const double packing_a = 2.4 / n_, packing_b = 1.75 * bands_ / m_, writing_c = 1.25 / k_;
    const double of_dense_speed = lanes_ > 8 ? 0.71 : 0.83;
    return of_dense_speed * busy - 0.13 - lanes_ * (packing_a + packing_b + writing_c);
  }

  void Run(Operand<float> a, Operand<float> b, Finish<float> finish, float* c, int64_t ldc) const {
    const float* packed = PackRows(a);
    const int64_t panel = blocks_ * depth_ * widest_, sums = kMostVectors * lanes_ * widest_;
    const int64_t per_thread = RoundUp(panel + sums + kRowsAtOnce * widest_, 16);
    float* scratch = Workspace<float>(Slot::kPerThread, per_thread * Threads());
    Mask* masks = Workspace<Mask>(Slot::kOutput, blocks_ * widest_ * Threads());
    ForEach(shares_ * bands_, int64_t(m_) * k_ * widest_ / 16, [&](int64_t item, int thread) {
      const auto start = [&](int64_t share) { return int(groups_ * share / shares_ * lanes_); };
      const Range columns{start(item / bands_), std::min(start(item / bands_ + 1), n_)};
      Share share{columns, int(RoundUp(columns.size(), lanes_))};
      share.masks = masks + thread * blocks_ * widest_;
      share.panel = scratch + thread * per_thread;
      share.sums = share.panel + panel;
      share.lines = share.sums + sums;
      Vectorised(isa_, [&](auto set) { PackColumns<decltype(set)>(b, share); });
      const int band = item % bands_;
      for (int tile = tiles_ * band / bands_; tile < tiles_ * (band + 1) / bands_; ++tile) {
        const Range rows = Rows(tile);
        Vectorised(isa_, [&](auto set) {
          WithVectorCount(rows.size() / set.kLanes, [&](auto count) {
            SumTile<decltype(set), count.value>(packed + int64_t(rows.begin) * k_, share);
          });
        });
        Write(rows, share, finish, c, ldc);
      }
    });
  }

 private:
  // One thread's columns of b, and its memory.
  struct Share {
    Range columns;
    int width;     // up to whole vectors
    float* panel;  // block x vector of columns x depth x lane
    Mask* masks;   // block x column
    float* sums;   // column x row of the tile
    float* lines;  // a few of their rows
  };

  // Tiles are whole vectors, and nearly equal: a short one would wait on its own additions.
  Range Rows(int tile) const {
    const auto start = [&](int64_t t) { return int(vectors_ * t / tiles_ * lanes_); };
    return {start(tile), start(tile + 1)};
  }

  // For each tile: its columns, one after the other.
  const float* PackRows(Operand<float> a) const {
    constexpr int kRun = 256;
    const int64_t runs = DivideUp(k_, kRun);
    float* packed = Workspace<float>(Slot::kWeights, int64_t(vectors_) * lanes_ * k_);
    ForEach(tiles_ * runs, kRun * lanes_, [&](int64_t item, int) {
      const Range rows = Rows(item / runs);
      const int first = item % runs * kRun, count = std::min(kRun, k_ - first);
      const int height = rows.size(), inside = std::min(rows.end, m_) - rows.begin;
      const float* in = a.From(rows.begin, first).data;
      float* out = packed + int64_t(rows.begin) * k_ + int64_t(first) * height;
      if (inside < height) std::fill_n(out, count * height, 0.f);
      if (!a.transposed) return Transpose(isa_, inside, count, in, a.row_stride, out, height);
      for (int i = 0; i < count; ++i) std::copy_n(in + i * a.row_stride, inside, out + i * height);
    });
    return packed;
  }

  template <typename Set>
  void PackColumns(Operand<float> b, const Share& share) const {
    using Vector = typename Set::Vector;
    constexpr int kLanes = Set::kLanes, kDepth = BlockDepth(kLanes);
    const int count = share.columns.size();
    for (int block = 0; block < blocks_; ++block) {
      const int depth = std::min(kDepth, k_ - block * kDepth);
      const float* in = b.From(block * kDepth, share.columns.begin).data;
      float* panel = share.panel + int64_t(block) * kDepth * share.width;
      if (depth < kDepth || count < share.width) std::fill_n(panel, kDepth * share.width, 0.f);
      if (b.transposed) {
        for (int j = 0; j < count; j += kLanes) {
          Transpose(isa_, std::min(kLanes, count - j), depth, in + j * b.row_stride, b.row_stride,
                    panel + j * kDepth, kLanes);
        }
      } else {
        for (int i = 0; i < depth; ++i, in += b.row_stride) {
          Prefetch(in + kRowsAhead * b.row_stride, count);
          int j = 0;
          for (; j + kLanes <= count; j += kLanes) {
            reinterpret_cast<Vector*>(panel + j * kDepth)[i] =
                *reinterpret_cast<const Vector*>(in + j);
          }
          for (int lane = 0; j + lane < count; ++lane)
            panel[j * kDepth + i * kLanes + lane] = in[j + lane];
        }
      }
      for (int j = 0; j < share.width; j += kLanes) {
        MarkNonzeros<Set>(panel + j * kDepth, share.masks + block * share.width + j);
      }
    }
  }

  // Of one vector of columns in one block. NaN counts as nonzero.
  template <typename Set>
  static INLINE void MarkNonzeros(const float* group, Mask* masks) {
    using Vector = typename Set::Vector;
    std::fill_n(masks, Set::kLanes, 0);
    for (int first = 0; first < BlockDepth(Set::kLanes); first += 32) {
      auto bits = Vector{} != 0;
#pragma GCC unroll 32
      for (int i = 0; i < 32; ++i) {
        bits |= (reinterpret_cast<const Vector*>(group)[first + i] != 0) & int(1u << i);
      }
      for (int lane = 0; lane < Set::kLanes; ++lane) {
        masks[lane] |= Mask(uint32_t(bits[lane])) << first;
      }
    }
  }

  template <typename Set, int kVectors>
  INLINE void SumTile(const float* a, const Share& share) const {
    using Vector = typename Set::Vector;
    constexpr int kLanes = Set::kLanes, kDepth = BlockDepth(kLanes), kRows = kVectors * kLanes;
    const int64_t width = share.width;
    const int fetched_per_column = RoundUp(DivideUp(kDepth * kRows, width), 16);
    for (int64_t block = 0; block < blocks_; ++block, a += kDepth * kRows) {
      const Mask* masks = share.masks + block * width;
      const float* panel = share.panel + block * kDepth * width;
      float* const kept = share.sums;  // a copy, which the stores below cannot change
      for (uint64_t j = 0; j < width; ++j) {
        Prefetch(a + kDepth * kRows + j * fetched_per_column, fetched_per_column);
        const float* column = panel + j / kLanes * kLanes * kDepth + j % kLanes;
        Vector* place = reinterpret_cast<Vector*>(kept + j * kRows);
        Vector sums[kVectors];
#pragma GCC unroll 16
        for (int v = 0; v < kVectors; ++v) sums[v] = block ? place[v] : Vector{};
        for (Mask left = masks[j]; left; left &= left - 1) {
          const uint64_t i = unsigned(__builtin_ctzll(left));
          const float factor = column[i * kLanes];
          const Vector* terms = reinterpret_cast<const Vector*>(a + i * kRows);
          asm("" : "+r"(terms));  // no indexed addresses: Intel splits those products in two
#pragma GCC unroll 16
          for (int v = 0; v < kVectors; ++v) sums[v] += factor * terms[v];
        }
#pragma GCC unroll 16
        for (int v = 0; v < kVectors; ++v) place[v] = sums[v];
      }
    }
  }

  void Write(Range rows, const Share& share, Finish<float> finish, float* c, int64_t ldc) const {
    const int count = share.columns.size();
    for (int top = rows.begin; top < std::min(rows.end, m_); top += kRowsAtOnce) {
      Transpose(isa_, share.width, kRowsAtOnce, share.sums + top - rows.begin, rows.size(),
                share.lines, share.width);
      for (int row = top; row < std::min(top + kRowsAtOnce, m_); ++row) {
        const int64_t at = row * ldc + share.columns.begin, ahead = at + kRowsAhead * ldc;
        Prefetch(c + ahead, count);
        if (finish.residual) Prefetch(finish.residual + ahead, count);
        finish.Apply(isa_, row, at, count, share.lines + (row - top) * share.width, c + at);
      }
    }
  }

  Isa isa_;
  int m_, n_, k_;
  int lanes_;
  int vectors_, tiles_, bands_;  // of rows: a band is the tiles that one thread takes
  int groups_, shares_;          // of columns: a group is one vector of them
  int64_t widest_;               // share
  int depth_, blocks_;           // a is cut across its columns into blocks of this depth
};

}  // namespace

void SparseProduct(int m, int n, int k, Operand<float> a, Operand<float> b, Finish<float> finish,
                   float* c, int64_t ldc) {
  Multiplication(m, n, k).Run(a, b, finish, c, ldc);
}

double SparseBreakEven(int m, int n, int k) { return Multiplication(m, n, k).BreakEven(); }

double SampledDensity(const float* values, int64_t count) {
  constexpr int kSamples = 512;
  constexpr double kGolden = 0.6180339887498949;  // steps of it fall in with no plane's size
  int nonzeros = 0;
  for (int i = 0; i < kSamples; ++i) {
    const double place = i * kGolden - int(i * kGolden);
    nonzeros += values[int64_t(place * count)] != 0;
  }
  return double(nonzeros) / kSamples;
}

}  // namespace caffe::kernels
