#include "caffe/kernels/pointwise.hpp"

#include <cmath>

#include "caffe/kernels/isa.hpp"
#include "caffe/kernels/threads.hpp"

namespace caffe::kernels {
namespace {

// MurmurHash3's finaliser: every input bit reaches every output bit.
inline uint32_t Scramble(uint32_t h) {
  h = (h ^ h >> 16) * 0x85ebca6bu;
  h = (h ^ h >> 13) * 0xc2b2ae35u;
  return h ^ h >> 16;
}

// Many sums side by side, as one would wait for its own additions.
template <typename T, typename Term>
INLINE T SumRun(int64_t begin, int64_t end, Term term) {
  constexpr int kSums = 32;
  T sums[kSums] = {}, total = 0;
  for (; begin + kSums <= end; begin += kSums) {
#pragma omp simd
    for (int i = 0; i < kSums; ++i) sums[i] += term(begin + i);
  }
  for (; begin < end; ++begin) total += term(begin);
#pragma omp simd reduction(+ : total)
  for (int i = 0; i < kSums; ++i) total += sums[i];
  return total;
}

}  // namespace

template <typename T>
void ScaleChannels(Channels shape, const T* x, const T* scale, const T* shift, T* y, T* x_copy) {
  const int64_t inner = shape.inner;
  const Isa isa = ChosenInstructionSet().isa;
  ForEach(shape.outer * shape.channels, inner, [=](int64_t plane, int) {
    const int64_t c = plane % shape.channels, first = plane * inner;
    const T a = scale ? scale[c] : 1, b = shift ? shift[c] : 0;
    Vectorised(isa, [=](auto) {
      if (x_copy) std::copy_n(x + first, inner, x_copy + first);
#pragma omp simd
      for (int64_t i = first; i < first + inner; ++i) y[i] = a * x[i] + b;
    });
  });
}

template <typename T>
void SumChannels(Channels shape, const T* a, const T* b, T* sums) {
  constexpr int64_t kRun = 4096;  // short runs summed in T and totalled in double lose nothing
  const Isa isa = ChosenInstructionSet().isa;
  ForEach(shape.channels, shape.outer * shape.inner, [=](int64_t c, int) {
    double total = 0;
    for (int64_t n = 0; n < shape.outer; ++n) {
      const int64_t first = (n * shape.channels + c) * shape.inner, last = first + shape.inner;
      for (int64_t begin = first; begin < last; begin += kRun) {
        const int64_t end = std::min(begin + kRun, last);
        Vectorised(isa, [&](auto) {
          total += b ? SumRun<T>(begin, end, [=](int64_t i) { return a[i] * b[i]; })
                     : SumRun<T>(begin, end, [=](int64_t i) { return a[i]; });
        });
      }
    }
    sums[c] += total;
  });
}

template <typename T>
void Softmax(Channels shape, const T* x, T* y) {
  constexpr int64_t kRun = 256;
  const int64_t runs = DivideUp(shape.inner, kRun), inner = shape.inner,
                size = shape.channels * inner;
  ForEach(shape.outer * runs, 8 * shape.channels * std::min(kRun, inner), [=](int64_t item, int) {
    const int64_t cell = item % runs * kRun, count = std::min(kRun, inner - cell);
    const int64_t first = item / runs * size + cell;
    const auto for_each = [&](auto visit) {
      for (int64_t row = first; row < first + size; row += inner) {
        for (int64_t j = 0; j < count; ++j) visit(row + j, j);
      }
    };
    T largest[kRun], sum[kRun];
    std::fill_n(largest, count, -INFINITY);
    std::fill_n(sum, count, 0);
    for_each([&](int64_t i, int64_t j) { largest[j] = std::max(largest[j], x[i]); });
    for_each([&](int64_t i, int64_t j) { sum[j] += y[i] = std::exp(x[i] - largest[j]); });
    for_each([&](int64_t i, int64_t j) { y[i] /= sum[j]; });
  });
}

template <typename T>
void Dropout(int64_t count, uint32_t seed, T ratio, const T* x, T* y) {
  const int32_t threshold = double(ratio) * INT32_MAX;
  const T scale = 1 / (1 - ratio);
  ForEachElement(count, [=](int64_t i) {
    const int32_t draw = Scramble(uint32_t(i) * 0x9e3779b9u ^ seed) >> 1;
    y[i] = x[i] * (draw >= threshold ? scale : T(0));
  });
}

#define INSTANTIATE(T)                                                         \
  template void ScaleChannels(Channels, const T*, const T*, const T*, T*, T*); \
  template void SumChannels(Channels, const T*, const T*, T*);                 \
  template void Softmax(Channels, const T*, T*);                               \
  template void Dropout(int64_t, uint32_t, T, const T*, T*)
INSTANTIATE(float);
INSTANTIATE(double);

}  // namespace caffe::kernels
