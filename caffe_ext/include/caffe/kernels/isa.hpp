// A kernel is written once with the compiler's vector types, and compiled for each instruction set.
#ifndef CAFFE_KERNELS_ISA_HPP_
#define CAFFE_KERNELS_ISA_HPP_

#include <string>
#include <vector>

#define INLINE inline __attribute__((always_inline))

namespace caffe::kernels {

// They may lie at any float. Clang heeds that in a typedef, and not after `using`.
typedef float Float4 __attribute__((vector_size(16), aligned(4), may_alias));
typedef float Float8 __attribute__((vector_size(32), aligned(4), may_alias));
typedef float Float16 __attribute__((vector_size(64), aligned(4), may_alias));

// Template arguments lose their attributes, so the vector types travel inside a struct. A matrix
// product keeps a tile of kRows x kVectors sums in registers, beside one row of its operand. In
// the transformed domain the tile is kPacks cache lines wide, and as high as then fits.
struct Portable {  // SSE2 on x86, NEON on ARM
  using Vector = Float4;
  static constexpr int kLanes = 4, kRows = 3, kVectors = 4, kPacks = 1;
};
struct Avx2 {  // 16 registers
  using Vector = Float8;
  static constexpr int kLanes = 8, kRows = 6, kVectors = 2, kPacks = 1;
};
struct Avx512 {  // 32 registers
  using Vector = Float16;
  static constexpr int kLanes = 16, kRows = 6, kVectors = 4, kPacks = 4;
};
static_assert(alignof(Portable::Vector) == 4 && alignof(Avx2::Vector) == 4 &&
              alignof(Avx512::Vector) == 4);

// kWide runs AVX-512's types and tiles on whatever the processor has, so that any machine tests
// them.
enum class Isa { kAvx512, kAvx2, kPortable, kWide };

struct InstructionSet {
  std::string name;
  Isa isa;
};

// Those that this processor runs, best first.
const std::vector<InstructionSet>& InstructionSets();

// The best, or the one that the environment variable ECAFFE_ISA names.
const InstructionSet& ChosenInstructionSet();

template <typename Set, typename Body>
__attribute__((flatten, noinline)) void CompiledPlainly(const Body& body) {
  body(Set());
}
#ifdef __x86_64__
template <typename Body>
__attribute__((flatten, target("avx2,fma"))) void CompiledForAvx2(const Body& body) {
  body(Avx2());
}
template <typename Body>
__attribute__((flatten, target("avx512f,fma"))) void CompiledForAvx512(const Body& body) {
  body(Avx512());
}
#endif

// Calls body(set), with it and all that it calls compiled for that instruction set. Never pass or
// return a vector by value there: a call that Clang does not inline would look in other registers.
template <typename Body>
void Vectorised(Isa isa, const Body& body) {
#ifdef __x86_64__
  if (isa == Isa::kAvx2) return CompiledForAvx2(body);
  if (isa == Isa::kAvx512) return CompiledForAvx512(body);
#endif
  isa == Isa::kWide ? CompiledPlainly<Avx512>(body) : CompiledPlainly<Portable>(body);
}

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_ISA_HPP_
