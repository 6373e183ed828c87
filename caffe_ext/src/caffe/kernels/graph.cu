#include <atomic>

#include "caffe/common.hpp"
#include "caffe/kernels/gpu_choice.hpp"
#include "caffe/kernels/graph.hpp"

namespace caffe::kernels::gpu {
namespace {

// While one lives, its thread's work goes to a stream of its own. That stream does not block, and
// its capture is relaxed, so other threads may go on launching and allocating.
class Recording {
 public:
  Recording() = default;
  Recording(const Recording&) = delete;

  ~Recording() {
    if (IsRecording()) cudaStreamEndCapture(std::exchange(Stream(), nullptr), &graph_);
    if (blas_) cublasSetStream(blas_, nullptr);
    if (graph_) cudaGraphDestroy(graph_);
    if (stream_) cudaStreamDestroy(stream_);
    cudaGetLastError();  // that of a spoilt capture must not reach later checks
  }

  cudaGraph_t Of(const std::function<void()>& work) {
    blas_ = Caffe::cublas_handle();
    CUDA_CHECK(cudaStreamCreateWithFlags(&stream_, cudaStreamNonBlocking));
    CUBLAS_CHECK(cublasSetStream(blas_, stream_));
    CUDA_CHECK(cudaStreamBeginCapture(stream_, cudaStreamCaptureModeRelaxed));
    Stream() = stream_;
    work();
    CUDA_CHECK(cudaStreamEndCapture(std::exchange(Stream(), nullptr), &graph_));
    return graph_;
  }

 private:
  cublasHandle_t blas_ = nullptr;
  cudaStream_t stream_ = nullptr;
  cudaGraph_t graph_ = nullptr;
};

// Unlike a thread's id, it is never given out again.
int64_t ThreadNumber() {
  static std::atomic<int64_t> count = 0;
  static thread_local const int64_t number = ++count;
  return number;
}

}  // namespace

Graph::Graph(const std::function<void()>& work) {
  Recording recording;
  const cudaGraph_t recorded = recording.Of(work);
  CUDA_CHECK(cudaGraphInstantiateWithFlags(&runnable_, recorded, 0));
}

Graph::~Graph() { cudaGraphExecDestroy(runnable_); }  // unchecked: the driver may have gone first

void Graph::Replay() const { CUDA_CHECK(cudaGraphLaunch(runnable_, nullptr)); }

std::vector<int64_t> Circumstances() {
  int device;
  CUDA_CHECK(cudaGetDevice(&device));
  const int64_t blas = reinterpret_cast<intptr_t>(Caffe::cublas_handle());
  const int64_t pin = std::hash<std::string>()(ForcedKernel());
  return {device, ThreadNumber(), blas, CountOfFrees(), int(CurrentPrecision()), pin};
}

}  // namespace caffe::kernels::gpu
