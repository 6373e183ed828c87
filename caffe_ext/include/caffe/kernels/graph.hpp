// GPU work that is recorded once, and then started with one call.
#ifndef CAFFE_KERNELS_GRAPH_HPP_
#define CAFFE_KERNELS_GRAPH_HPP_

#include <cstdint>
#include <functional>
#include <vector>

#include "caffe/kernels/stream.hpp"

namespace caffe::kernels::gpu {

class Graph {
 public:
  // None of the work is done yet. It must have run before, so that it has nothing left to choose.
  explicit Graph(const std::function<void()>& work);
  Graph(const Graph&) = delete;
  ~Graph();

  void Replay() const;

 private:
  cudaGraphExec_t runnable_ = nullptr;
};

// A graph holds the addresses of its thread's scratch memory, and the kernels that were chosen.
// It may be replayed only while these numbers stay as they were.
std::vector<int64_t> Circumstances();

}  // namespace caffe::kernels::gpu

#endif  // CAFFE_KERNELS_GRAPH_HPP_
