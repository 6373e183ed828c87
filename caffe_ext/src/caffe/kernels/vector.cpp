// Mix is written once with the compiler's vector types and compiled for each instruction set; the
// portable form becomes SSE2 on x86 and NEON on ARM.
#include "caffe/kernels/vector.hpp"

#include <cstdlib>

#include "caffe/util/fatal.hpp"

#define INLINE inline __attribute__((always_inline))

namespace caffe::kernels {
namespace {

using Float4 = float __attribute__((vector_size(16), aligned(4), may_alias));
using Float8 = float __attribute__((vector_size(32), aligned(4), may_alias));
using Float16 = float __attribute__((vector_size(64), aligned(4), may_alias));

// Template arguments lose their attributes, so the vector types travel inside a struct.
struct Portable {
  using Vector = Float4;
  static constexpr int kMostRows = 3;
};
struct Avx2 {
  using Vector = Float8;
  static constexpr int kMostRows = 6;
};
struct Avx512 {
  using Vector = Float16;
  static constexpr int kMostRows = 8;
};

// Mix for a matrix whose kRows results all stay in registers.
template <typename Isa, int kRows>
INLINE void MixRows(Coefficients matrix, const float* in, int64_t in_stride, float* out,
                    int64_t out_stride, bool accumulate) {
  using Vector = typename Isa::Vector;
  constexpr int kParts = kPack * sizeof(float) / sizeof(Vector);
  Vector sums[kRows * kParts];
#pragma GCC unroll 16
  for (int i = 0; i < kRows * kParts; ++i) sums[i] = Vector{};
  for (int c = 0; c < matrix.cols; ++c) {
    const Vector* term = reinterpret_cast<const Vector*>(in + c * in_stride);
#pragma GCC unroll 16
    for (int i = 0; i < kRows * kParts; ++i) {
      sums[i] += matrix.data[i / kParts * matrix.row_stride + c] * term[i % kParts];
    }
  }
#pragma GCC unroll 16
  for (int i = 0; i < kRows * kParts; ++i) {
    Vector* result = reinterpret_cast<Vector*>(out + i / kParts * out_stride) + i % kParts;
    *result = accumulate ? *result + sums[i] : sums[i];
  }
}

template <typename Isa, int kRows = Isa::kMostRows>
INLINE void Mix(Coefficients matrix, Packs<const float> in, Packs<float> out, int64_t items,
                bool accumulate) {
  // Shares of kRows or kRows - 1 rows: a last share of one row would wait on its own additions.
  const int shares = (matrix.rows + Isa::kMostRows - 1) / Isa::kMostRows;
  const int in_full_shares = (matrix.rows - shares * (kRows - 1)) * kRows;
  if constexpr (kRows > 1) {
    if (in_full_shares <= 0) return Mix<Isa, kRows - 1>(matrix, in, out, items, accumulate);
  }
  for (int64_t item = 0; item < items; ++item) {
    const float* terms = in.data + item * in.item_stride;
    float* results = out.data + item * out.item_stride;
    int row = 0;
    for (; row < in_full_shares; row += kRows) {
      MixRows<Isa, kRows>(matrix.Rows(row, kRows), terms, in.term_stride,
                          results + row * out.term_stride, out.term_stride, accumulate);
    }
    if constexpr (kRows > 1) {
      for (; row < matrix.rows; row += kRows - 1) {
        MixRows<Isa, kRows - 1>(matrix.Rows(row, kRows - 1), terms, in.term_stride,
                                results + row * out.term_stride, out.term_stride, accumulate);
      }
    }
  }
}

#define DEFINE_MIX(Isa, ...)                                                              \
  __VA_ARGS__ void Mix##Isa(Coefficients matrix, Packs<const float> in, Packs<float> out, \
                            int64_t items, bool accumulate) {                             \
    Mix<Isa>(matrix, in, out, items, accumulate);                                         \
  }
DEFINE_MIX(Portable, )
#ifdef __x86_64__
DEFINE_MIX(Avx2, __attribute__((target("avx2,fma"))))
DEFINE_MIX(Avx512, __attribute__((target("avx512f"))))
#endif

INLINE void Transpose4x4(const float* in, int64_t in_stride, Float4* out) {
  using Lanes = int __attribute__((vector_size(16)));
  const auto row = [&](int r) -> Float4 {
    return *reinterpret_cast<const Float4*>(in + r * in_stride);
  };
  constexpr Lanes kLow{0, 4, 1, 5}, kHigh{2, 6, 3, 7};
  const Float4 a = __builtin_shuffle(row(0), row(2), kLow),
               b = __builtin_shuffle(row(1), row(3), kLow);
  const Float4 c = __builtin_shuffle(row(0), row(2), kHigh),
               d = __builtin_shuffle(row(1), row(3), kHigh);
  out[0] = __builtin_shuffle(a, b, kLow);
  out[1] = __builtin_shuffle(a, b, kHigh);
  out[2] = __builtin_shuffle(c, d, kLow);
  out[3] = __builtin_shuffle(c, d, kHigh);
}

}  // namespace

const std::vector<InstructionSet>& InstructionSets() {
  static const auto sets = [] {
    std::vector<InstructionSet> found;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx512f")) found.push_back({"avx512", MixAvx512});
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
      found.push_back({"avx2", MixAvx2});
    }
#endif
    found.push_back({"portable", MixPortable});
    return found;
  }();
  return sets;
}

const InstructionSet& ChosenInstructionSet() {
  const char* name = std::getenv("ECAFFE_ISA");
  std::string known;
  for (const InstructionSet& set : InstructionSets()) {
    if (!name || !*name || set.name == name) return set;
    known += " " + set.name;
  }
  LOG(FATAL) << "ECAFFE_ISA is '" << name
             << "'; unset it, or give one that this processor runs:" << known;
}

void Transpose(int rows, int cols, const float* in, int64_t in_stride, float* out,
               int64_t out_stride, const float* row_shift, bool accumulate) {
  const auto block = [&](int r, int c) {
    Float4 turned[4];
    Transpose4x4(in + r * in_stride + c, in_stride, turned);
    for (int i = 0; i < 4; ++i) {
      Float4* result = reinterpret_cast<Float4*>(out + (c + i) * out_stride + r);
      if (row_shift) turned[i] += row_shift[c + i];
      *result = accumulate ? *result + turned[i] : turned[i];
    }
  };
  const int whole_rows = rows / 4 * 4, whole_cols = cols / 4 * 4;
  // Four long lines at a time: more would evict each other when their stride is a power of two.
  if (cols > rows) {
    for (int r = 0; r < whole_rows; r += 4) {
      for (int c = 0; c < whole_cols; c += 4) block(r, c);
    }
  } else {
    for (int c = 0; c < whole_cols; c += 4) {
      for (int r = 0; r < whole_rows; r += 4) block(r, c);
    }
  }
  for (int c = 0; c < cols; ++c) {
    for (int r = c < whole_cols ? whole_rows : 0; r < rows; ++r) {
      float& result = out[c * out_stride + r];
      result = in[r * in_stride + c] + (row_shift ? row_shift[c] : 0) + (accumulate ? result : 0);
    }
  }
}

}  // namespace caffe::kernels
