// All that knows cuDNN 9. The library is loaded at run time, so that everything works without it.
// Its convolution calls are deprecated in favour of the graph API, but all of version 9 has them.
#include <dlfcn.h>

#include <map>

#include "caffe/common.hpp"
#include "caffe/kernels/gpu.hpp"

#if __has_include(<cudnn.h>)
#include <cudnn.h>
#endif

#if CUDNN_MAJOR == 9

#pragma GCC diagnostic ignored "-Wdeprecated-declarations"

// The stand-in's header names its own functions in place of the library's.
#ifndef CUDNN_FUNCTION
#define CUDNN_FUNCTION(name) reinterpret_cast<decltype(&name)>(CudnnSymbol(#name))
#define CUDNN_IS_LOADED
#endif
#define CALL_CUDNN(name, ...)                                                    \
  do {                                                                           \
    static const auto function = CUDNN_FUNCTION(name);                           \
    const cudnnStatus_t status = function(__VA_ARGS__);                          \
    CHECK(status == CUDNN_STATUS_SUCCESS)                                        \
        << #name " failed with " << CUDNN_FUNCTION(cudnnGetErrorString)(status); \
  } while (0)

namespace caffe::kernels::gpu {
namespace {

constexpr int kAlgorithmsTried = 3;  // of those that cuDNN expects to be fastest

#ifdef CUDNN_IS_LOADED
// From the system; or from NVIDIA's wheel, which the Python package has then loaded already.
void* CudnnSymbol(const char* name) {
  static void* const library = dlopen("libcudnn.so.9", RTLD_NOW);
  CHECK(library) << "libcudnn.so.9 was not found; pip install nvidia-cudnn-cu"
                 << CUDART_VERSION / 1000 << " brings it";
  void* symbol = dlsym(library, name);
  CHECK(symbol) << "libcudnn.so.9 has no " << name;
  return symbol;
}
#endif

// One for each thread and device. They are never destroyed: at exit the driver may have gone.
cudnnHandle_t CudnnHandle() {
  struct Held {
    cudnnHandle_t handle = nullptr;
    cudaStream_t stream = nullptr;
  };
  static thread_local std::map<int, Held> by_device;
  int device;
  CUDA_CHECK(cudaGetDevice(&device));
  if (!by_device.count(device)) {
    cudnnHandle_t made;
    CALL_CUDNN(cudnnCreate, &made);
    by_device[device].handle = made;
  }
  Held& held = by_device[device];
  // A new recording's stream may have the address of an old one, so that is set every time.
  if (IsRecording() || held.stream) CALL_CUDNN(cudnnSetStream, held.handle, Stream());
  held.stream = Stream();
  return held.handle;
}

struct Descriptors {
  Descriptors() = default;
  Descriptors(const Descriptors&) = delete;
  ~Descriptors() {
    if (x) CUDNN_FUNCTION(cudnnDestroyTensorDescriptor)(x);
    if (y) CUDNN_FUNCTION(cudnnDestroyTensorDescriptor)(y);
    if (w) CUDNN_FUNCTION(cudnnDestroyFilterDescriptor)(w);
    if (conv) CUDNN_FUNCTION(cudnnDestroyConvolutionDescriptor)(conv);
  }

  // On float arrays cuDNN offers TF32, or a conversion to half that overflows; so bfloat16 gets
  // TF32.
  void Describe(const ConvShape& s, Precision precision) {
    CALL_CUDNN(cudnnCreateTensorDescriptor, &x);
    CALL_CUDNN(cudnnCreateTensorDescriptor, &y);
    CALL_CUDNN(cudnnCreateFilterDescriptor, &w);
    CALL_CUDNN(cudnnCreateConvolutionDescriptor, &conv);
    CALL_CUDNN(cudnnSetTensor4dDescriptor, x, CUDNN_TENSOR_NCHW, CUDNN_DATA_FLOAT, s.batch,
               s.groups * s.inputs, s.rows.in, s.cols.in);
    CALL_CUDNN(cudnnSetTensor4dDescriptor, y, CUDNN_TENSOR_NCHW, CUDNN_DATA_FLOAT, s.batch,
               s.groups * s.outputs, s.rows.out, s.cols.out);
    CALL_CUDNN(cudnnSetFilter4dDescriptor, w, CUDNN_DATA_FLOAT, CUDNN_TENSOR_NCHW,
               s.groups * s.outputs, s.inputs, s.rows.kernel, s.cols.kernel);
    CALL_CUDNN(cudnnSetConvolution2dDescriptor, conv, s.rows.pad, s.cols.pad, s.rows.stride,
               s.cols.stride, s.rows.est, s.cols.est, CUDNN_CROSS_CORRELATION, CUDNN_DATA_FLOAT);
    CALL_CUDNN(cudnnSetConvolutionGroupCount, conv, s.groups);
    CALL_CUDNN(cudnnSetConvolutionMathType, conv,
               precision == Precision::kFull ? CUDNN_FMA_MATH : CUDNN_DEFAULT_MATH);
  }

  cudnnTensorDescriptor_t x = nullptr, y = nullptr;
  cudnnFilterDescriptor_t w = nullptr;
  cudnnConvolutionDescriptor_t conv = nullptr;
};

// The algorithm at this rank among those that repeat their results and fit the budget; or the last.
// A list names each algorithm once for each math type.
template <typename Found>
auto Ranked(const Found* found, int count, int rank) {
  std::vector<decltype(found->algo)> usable;
  for (const Found* one = found; one < found + count; ++one) {
    const bool is_usable = one->status == CUDNN_STATUS_SUCCESS &&
                           one->determinism == CUDNN_DETERMINISTIC &&
                           one->memory <= kBudgetValues * sizeof(float);
    const bool is_new = std::find(usable.begin(), usable.end(), one->algo) == usable.end();
    if (is_usable && is_new) usable.push_back(one->algo);
  }
  CHECK(!usable.empty()) << "cuDNN has no repeatable algorithm for it";
  return usable[std::min<size_t>(rank, usable.size() - 1)];
}

// A pass looks for its algorithm when it first runs, which is in its trial.
class Cudnn : public Conv<float> {
 public:
  Cudnn(const ConvShape& shape, std::shared_ptr<Descriptors> described, int rank)
      : Conv(shape), d_(std::move(described)), rank_(rank) {}
  std::string name() const override { return "cudnn " + std::to_string(rank_ + 1); }

  void Sum(const float* x, const float* w, float* y) const override {
    if (!forward_.is_known) {
      cudnnConvolutionFwdAlgoPerf_t found[kAsked];
      int count = 0;
      CALL_CUDNN(cudnnGetConvolutionForwardAlgorithm_v7, CudnnHandle(), d_->x, d_->w, d_->conv,
                 d_->y, kAsked, &count, found);
      forward_.algorithm = Ranked(found, count, rank_);
      CALL_CUDNN(cudnnGetConvolutionForwardWorkspaceSize, CudnnHandle(), d_->x, d_->w, d_->conv,
                 d_->y, forward_.algorithm, &forward_.bytes);
      forward_.is_known = true;
    }
    const float one = 1, zero = 0;
    CALL_CUDNN(cudnnConvolutionForward, CudnnHandle(), &one, d_->x, x, d_->w, w, d_->conv,
               forward_.algorithm, Workspace(forward_.bytes), forward_.bytes, &zero, d_->y, y);
  }

  void BackwardData(const float* dy, const float* w, float* dx) const override {
    if (!data_.is_known) {
      cudnnConvolutionBwdDataAlgoPerf_t found[kAsked];
      int count = 0;
      CALL_CUDNN(cudnnGetConvolutionBackwardDataAlgorithm_v7, CudnnHandle(), d_->w, d_->y, d_->conv,
                 d_->x, kAsked, &count, found);
      data_.algorithm = Ranked(found, count, rank_);
      CALL_CUDNN(cudnnGetConvolutionBackwardDataWorkspaceSize, CudnnHandle(), d_->w, d_->y,
                 d_->conv, d_->x, data_.algorithm, &data_.bytes);
      data_.is_known = true;
    }
    const float one = 1, zero = 0;
    CALL_CUDNN(cudnnConvolutionBackwardData, CudnnHandle(), &one, d_->w, w, d_->y, dy, d_->conv,
               data_.algorithm, Workspace(data_.bytes), data_.bytes, &zero, d_->x, dx);
  }

  void BackwardWeights(const float* x, const float* dy, float* dw) const override {
    if (!weights_.is_known) {
      cudnnConvolutionBwdFilterAlgoPerf_t found[kAsked];
      int count = 0;
      CALL_CUDNN(cudnnGetConvolutionBackwardFilterAlgorithm_v7, CudnnHandle(), d_->x, d_->y,
                 d_->conv, d_->w, kAsked, &count, found);
      weights_.algorithm = Ranked(found, count, rank_);
      CALL_CUDNN(cudnnGetConvolutionBackwardFilterWorkspaceSize, CudnnHandle(), d_->x, d_->y,
                 d_->conv, d_->w, weights_.algorithm, &weights_.bytes);
      weights_.is_known = true;
    }
    const float one = 1;
    CALL_CUDNN(cudnnConvolutionBackwardFilter, CudnnHandle(), &one, d_->x, x, d_->y, dy, d_->conv,
               weights_.algorithm, Workspace(weights_.bytes), weights_.bytes, &one, d_->w, dw);
  }

 private:
  static constexpr int kAsked = 16;

  template <typename Algorithm>
  struct Plan {
    Algorithm algorithm;
    size_t bytes = 0;
    bool is_known = false;
  };

  std::shared_ptr<Descriptors> d_;
  int rank_;
  mutable Plan<cudnnConvolutionFwdAlgo_t> forward_;
  mutable Plan<cudnnConvolutionBwdDataAlgo_t> data_;
  mutable Plan<cudnnConvolutionBwdFilterAlgo_t> weights_;
};

// cuDNN pads both ends alike, so it cannot do an overhang.
bool IsPaddedEvenly(const Window& w) {
  const int64_t spare = w.in + int64_t(2) * w.pad - int64_t(w.kernel - 1) * w.est - 1;
  return spare >= 0 && spare / w.stride + 1 == w.out;
}

std::string LookForCudnn() {
  try {
    const size_t version = CUDNN_FUNCTION(cudnnGetVersion)();
    const size_t cuda = CUDNN_FUNCTION(cudnnGetCudartVersion)() / 1000;
    CHECK(cuda == CUDART_VERSION / 1000) << "the one that was found is for CUDA " << cuda;
    return "cuDNN " + std::to_string(version / 10000) + "." + std::to_string(version / 100 % 100) +
           "." + std::to_string(version % 100);
  } catch (const Error& error) {
    return std::string("no cuDNN: ") + error.what();
  }
}

}  // namespace

std::string CudnnDescribed() {
  static const std::string described = LookForCudnn();
  return described;
}

Kernels<float> CudnnConvs(const ConvShape& shape, Precision precision) {
  Kernels<float> kernels;
  const bool is_there = CudnnDescribed().rfind("cuDNN", 0) == 0;
  if (!is_there || !IsPaddedEvenly(shape.rows) || !IsPaddedEvenly(shape.cols)) return kernels;
  const auto described = std::make_shared<Descriptors>();
  described->Describe(shape, precision);
  for (int rank = 0; rank < kAlgorithmsTried; ++rank) {
    kernels.push_back(std::make_unique<Cudnn>(shape, described, rank));
  }
  return kernels;
}

}  // namespace caffe::kernels::gpu

#else

namespace caffe::kernels::gpu {

std::string CudnnDescribed() {
  return "no cuDNN: the build did not find its headers; scripts/build_cuda.sh fetches them";
}

Kernels<float> CudnnConvs(const ConvShape&, Precision) { return {}; }

}  // namespace caffe::kernels::gpu

#endif
