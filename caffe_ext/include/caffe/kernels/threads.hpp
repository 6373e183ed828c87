// The one thread pool (OpenMP). Work is split statically, so that results depend on the thread
// count at most, never on timing. Loop bodies must not throw: allocate before the loop.
#ifndef CAFFE_KERNELS_THREADS_HPP_
#define CAFFE_KERNELS_THREADS_HPP_

#include <algorithm>
#include <cstdint>
#include <functional>

namespace caffe::kernels {

int Threads();
void SetThreads(int count);

constexpr int64_t DivideUp(int64_t a, int64_t b) { return (a + b - 1) / b; }
constexpr int64_t RoundUp(int64_t a, int64_t b) { return DivideUp(a, b) * b; }

// Calls body(begin, end, thread) on shares of [0, count). `cost` is roughly the operations an item
// takes; too little work stays on the calling thread.
void ForEachRange(int64_t count, int64_t cost,
                  const std::function<void(int64_t, int64_t, int)>& body);

// Calls body(item, thread) for every item.
template <typename Body>
void ForEach(int64_t count, int64_t cost, Body body) {
  ForEachRange(count, cost, [&](int64_t begin, int64_t end, int thread) {
    for (int64_t i = begin; i < end; ++i) body(i, thread);
  });
}

// Calls body(i), vectorised: it may touch element i of each array, and no other.
template <typename Body>
void ForEachElement(int64_t count, Body body) {
  ForEachRange(count, 1, [&](int64_t begin, int64_t end, int) {
    const Body local = body;  // lets the compiler keep the captures in registers
#pragma omp simd
    for (int64_t i = begin; i < end; ++i) local(i);
  });
}

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_THREADS_HPP_
