// Runs a predictor's pass on a GPU, as a CUDA graph once it has come out alike a few times.
#ifndef CAFFE_PYTHON_REPLAYER_HPP_
#define CAFFE_PYTHON_REPLAYER_HPP_

#include <optional>

#include "caffe/blob.hpp"
#include "caffe/util/math_functions.hpp"
#ifndef CPU_ONLY
#include "caffe/kernels/graph.hpp"
#endif

namespace caffe::python {

#ifdef CPU_ONLY

struct Replayer {
  template <typename... Unused>
  explicit Replayer(Unused...) {}
  void Run() { NO_GPU; }
  int64_t replays() const { return 0; }
};

#else

class Replayer {
 public:
  using Blobs = vector<Blob<float>*>;
  using Buffers = vector<std::unique_ptr<Blob<float> > >;

  // The pass reads the inputs and weights, and keeps its maps in the buffers.
  Replayer(std::function<void()> pass, Blobs inputs, Blobs outputs, const Buffers* buffers)
      : pass_(pass), inputs_(inputs), outputs_(outputs), buffers_(buffers) {}

  void Run() {
    const State before = CurrentState();
    const bool starts_alike = before == last_;
    if (starts_alike && graph_) return Replay();
    graph_.reset();
    last_.clear();  // in case the pass fails
    pass_();
    last_ = CurrentState();
    alike_ = starts_alike && last_ == before ? alike_ + 1 : 0;
    if (alike_ == kAlikeRuns && !is_refused_) RecordOrRefuse();
  }

  int64_t replays() const { return replays_; }

 private:
  // Pictures of many sizes should not each pay for a graph.
  static constexpr int kAlikeRuns = 2;

  // All that a graph takes for granted. An output that Python still holds shows in its buffer's
  // count of users.
  using State = vector<int64_t>;
  State CurrentState() const {
    State state = kernels::gpu::Circumstances();
    const auto address = [](const void* pointer) { return reinterpret_cast<intptr_t>(pointer); };
    for (const Blob<float>* input : inputs_) {
      state.insert(state.end(), input->shape().begin(), input->shape().end());
      state.push_back(input->count() ? address(input->gpu_data()) : 0);  // which sends it there
    }
    for (const auto& buffer : *buffers_) {
      const auto& memory = buffer->data();
      state.insert(state.end(),
                   {address(memory.get()), int64_t(memory->size()), memory.use_count()});
    }
    return state;
  }

  void Replay() {
    for (Blob<float>* output : outputs_) output->data()->forget_cpu_data();
    graph_->Replay();
    ++replays_;
  }

  // Called after a plain pass, whose outputs it leaves in place one way or the other.
  void RecordOrRefuse() {
    try {
      RecordAndCheck();
    } catch (const Error& error) {
      LOG(WARNING) << "The net runs layer by layer, not as a CUDA graph: " << error.what();
      graph_.reset();
      is_refused_ = true;
      FillBuffers(0);
      pass_();
    }
  }

  void RecordAndCheck() {
    const vector<string> wanted = OutputBytes();
    // With all values on the device alone, a layer that reads one on the host is noticed.
    for (Blob<float>* input : inputs_) input->data()->forget_cpu_data();
    FillBuffers(0xff);  // NaN, so that work that the graph lacks shows
    graph_.emplace(pass_);
    if (CurrentState() != last_) throw Error("its memory moved.");
    FillBuffers(0xff);
    Replay();
    if (OutputBytes() != wanted) throw Error("the graph's output differs.");
  }

  void FillBuffers(int byte) const {
    for (const auto& buffer : *buffers_) {
      SyncedMemory& memory = *buffer->data();
      memory.forget_cpu_data();
      caffe_gpu_memset(memory.size(), byte, memory.mutable_gpu_data());
    }
  }

  vector<string> OutputBytes() const {
    vector<string> all;
    for (const Blob<float>* output : outputs_) {
      all.emplace_back(reinterpret_cast<const char*>(output->cpu_data()),
                       output->count() * sizeof(float));
    }
    return all;
  }

  std::function<void()> pass_;
  Blobs inputs_, outputs_;
  const Buffers* buffers_;
  State last_;  // after the last plain pass
  int alike_ = 0;
  bool is_refused_ = false;
  std::optional<kernels::gpu::Graph> graph_;
  int64_t replays_ = 0;
};

#endif

}  // namespace caffe::python

#endif  // CAFFE_PYTHON_REPLAYER_HPP_
