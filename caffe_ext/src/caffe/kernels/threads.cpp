#include "caffe/kernels/threads.hpp"

#include <omp.h>
#include <pthread.h>

#include <atomic>

#include "caffe/util/fatal.hpp"

namespace caffe::kernels {
namespace {

constexpr int64_t kWorkPerThread = 1 << 14;  // below this, waking a thread costs more than it saves
constexpr int kMostThreads = 1024;

std::atomic<int>& ThreadCount() {
  static std::atomic<int> count = [] {
    // OpenMP's threads do not survive a fork, and a child that waited for them would hang.
    pthread_atfork(nullptr, nullptr, [] { ThreadCount() = 1; });
    return omp_get_max_threads();
  }();
  return count;
}

}  // namespace

int Threads() { return ThreadCount(); }

void SetThreads(int count) {
  CHECK(count > 0 && count <= kMostThreads) << "Give 1 to " << kMostThreads << " threads.";
  ThreadCount() = count;
}

void ForEachRange(int64_t count, int64_t cost,
                  const std::function<void(int64_t, int64_t, int)>& body) {
  const int shares =
      std::min<double>({1.0 * Threads(), 1.0 * count, 1.0 * count * cost / kWorkPerThread});
  if (shares <= 1) {
    if (count > 0) body(0, count, 0);
    return;
  }
  // Always the whole team: libgomp ends and restarts threads when the team's size changes.
#pragma omp parallel for schedule(static, 1) num_threads(Threads())
  for (int i = 0; i < shares; ++i) body(count * i / shares, count * (i + 1) / shares, i);
}

}  // namespace caffe::kernels
