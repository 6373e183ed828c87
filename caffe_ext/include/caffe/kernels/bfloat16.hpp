// Products of factors that are rounded to bfloat16, summed in float32. Two factors that follow each
// other in the sum travel as a pair, in the bits of one float.
#ifndef CAFFE_KERNELS_BFLOAT16_HPP_
#define CAFFE_KERNELS_BFLOAT16_HPP_

#include <cstdint>
#include <cstring>

#include "caffe/kernels/isa.hpp"

namespace caffe::kernels {

template <typename To, typename From>
INLINE To BitCast(From value) {
  To same;
  std::memcpy(&same, &value, sizeof same);
  return same;
}

// The upper half of the result is the nearest bfloat16, or the even one of two.
INLINE uint32_t RoundedBits(float value) {
  constexpr uint32_t kNan = 0x7FC00000;
  const uint32_t bits = BitCast<uint32_t>(value);
  return value != value ? kNan : (bits + 0x7FFF + (bits >> 16 & 1)) & 0xFFFF0000;
}

INLINE float Pair(float first, float second) {
  return BitCast<float>(RoundedBits(first) >> 16 | RoundedBits(second));
}

// Sets the instruction set's register tile, `sums`, from `count` columns of a and rows of b, which
// hold pairs. Without AVX-512 BF16 it takes plain loops, so that any machine tests its callers.
void SumPairs(Isa isa, int count, const float* a, const float* b, float* sums);

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_BFLOAT16_HPP_
