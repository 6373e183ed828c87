// The one thread pool (OpenMP). Results depend on the thread count at most, never on timing: ranges
// are fixed, and only whole items go to whichever thread is free. Loop bodies must not throw:
// allocate before the loop.
#ifndef CAFFE_KERNELS_THREADS_HPP_
#define CAFFE_KERNELS_THREADS_HPP_

#include <algorithm>
#include <atomic>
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

// Calls body(item, thread) for every item. `thread` may choose scratch memory, and nothing else.
template <typename Body>
void ForEach(int64_t count, int64_t cost, Body body) {
  // Cores are seldom equally fast, least of all in a virtual machine.
  const int64_t at_once = std::max<int64_t>(count / (16 * Threads()), 1);
  std::atomic<int64_t> next = 0;
  ForEachRange(count, cost, [&](int64_t, int64_t, int thread) {
    for (int64_t first; (first = next.fetch_add(at_once)) < count;) {
      for (int64_t i = first; i < std::min(first + at_once, count); ++i) body(i, thread);
    }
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
