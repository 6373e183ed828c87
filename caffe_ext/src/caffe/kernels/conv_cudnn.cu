// All that knows cuDNN 9. The library is loaded at run time, so that everything works without it.
// Its convolution calls are deprecated in favour of the graph API, but all of version 9 has them.
#include <dlfcn.h>

#include <map>
#include <mutex>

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

  void Describe(const ConvShape& s, cudnnMathType_t math) {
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
    CALL_CUDNN(cudnnSetConvolutionMathType, conv, math);
  }

  cudnnTensorDescriptor_t x = nullptr, y = nullptr;
  cudnnFilterDescriptor_t w = nullptr;
  cudnnConvolutionDescriptor_t conv = nullptr;
};

struct Algorithm {
  int number;
  cudnnMathType_t math;

  bool operator==(const Algorithm& other) const {
    return number == other.number && math == other.math;
  }
};

constexpr int kMostAlgorithms = 32;  // a list names each once for each math type

// Those that repeat their results and fit the budget. On float arrays cuDNN offers TF32, or a
// conversion to half that overflows; so bfloat16 gets TF32.
template <typename Found>
std::vector<Algorithm> Usable(const Found* found, int count, Precision precision) {
  std::vector<Algorithm> usable;
  for (const Found* one = found; one < found + count; ++one) {
    const bool is_usable = one->status == CUDNN_STATUS_SUCCESS &&
                           one->determinism == CUDNN_DETERMINISTIC &&
                           one->mathType != CUDNN_TENSOR_OP_MATH_ALLOW_CONVERSION &&
                           one->memory <= 2 * kBudgetValues * sizeof(float);
    const Algorithm algorithm{one->algo,
                              precision == Precision::kFull ? CUDNN_FMA_MATH : one->mathType};
    const bool is_new = std::find(usable.begin(), usable.end(), algorithm) == usable.end();
    if (is_usable && is_new) usable.push_back(algorithm);
  }
  return usable;
}

std::vector<Algorithm> AlgorithmsFor(const ConvShape& shape, Precision precision, Pass pass) {
  Descriptors d;
  d.Describe(shape, precision == Precision::kFull ? CUDNN_FMA_MATH : CUDNN_DEFAULT_MATH);
  int count = 0;
  if (pass == Pass::kForward) {
    cudnnConvolutionFwdAlgoPerf_t found[kMostAlgorithms];
    CALL_CUDNN(cudnnGetConvolutionForwardAlgorithm_v7, CudnnHandle(), d.x, d.w, d.conv, d.y,
               kMostAlgorithms, &count, found);
    return Usable(found, count, precision);
  }
  if (pass == Pass::kData) {
    cudnnConvolutionBwdDataAlgoPerf_t found[kMostAlgorithms];
    CALL_CUDNN(cudnnGetConvolutionBackwardDataAlgorithm_v7, CudnnHandle(), d.w, d.y, d.conv, d.x,
               kMostAlgorithms, &count, found);
    return Usable(found, count, precision);
  }
  cudnnConvolutionBwdFilterAlgoPerf_t found[kMostAlgorithms];
  CALL_CUDNN(cudnnGetConvolutionBackwardFilterAlgorithm_v7, CudnnHandle(), d.x, d.y, d.conv, d.w,
             kMostAlgorithms, &count, found);
  return Usable(found, count, precision);
}

// One algorithm of one pass. Its name says which, so that a winner is the same at every size.
class Cudnn : public Conv<float> {
 public:
  Cudnn(const ConvShape& shape, Algorithm algorithm) : Conv(shape), algorithm_(algorithm) {
    d_.Describe(shape, algorithm.math);
  }
  std::string name() const override {
    return "cudnn " + std::to_string(algorithm_.number) + " math " +
           std::to_string(algorithm_.math);
  }

  void Predict(const float* x, const float* w, const float*, Finish<float> finish,
               float* y) const override {
    const auto algorithm = cudnnConvolutionFwdAlgo_t(algorithm_.number);
    std::call_once(sized_, [&] {
      CALL_CUDNN(cudnnGetConvolutionForwardWorkspaceSize, CudnnHandle(), d_.x, d_.w, d_.conv, d_.y,
                 algorithm, &bytes_);
    });
    CALL_CUDNN(cudnnConvolutionForward, CudnnHandle(), &kOne, d_.x, x, d_.w, w, d_.conv, algorithm,
               Workspace(bytes_), bytes_, &kZero, d_.y, y);
    FinishInOwnPass(finish, y);
  }

  void BackwardData(const float* dy, const float* w, float* dx) const override {
    const auto algorithm = cudnnConvolutionBwdDataAlgo_t(algorithm_.number);
    std::call_once(sized_, [&] {
      CALL_CUDNN(cudnnGetConvolutionBackwardDataWorkspaceSize, CudnnHandle(), d_.w, d_.y, d_.conv,
                 d_.x, algorithm, &bytes_);
    });
    CALL_CUDNN(cudnnConvolutionBackwardData, CudnnHandle(), &kOne, d_.w, w, d_.y, dy, d_.conv,
               algorithm, Workspace(bytes_), bytes_, &kZero, d_.x, dx);
  }

  void BackwardWeights(const float* x, const float* dy, float* dw) const override {
    const auto algorithm = cudnnConvolutionBwdFilterAlgo_t(algorithm_.number);
    std::call_once(sized_, [&] {
      CALL_CUDNN(cudnnGetConvolutionBackwardFilterWorkspaceSize, CudnnHandle(), d_.x, d_.y, d_.conv,
                 d_.w, algorithm, &bytes_);
    });
    CALL_CUDNN(cudnnConvolutionBackwardFilter, CudnnHandle(), &kOne, d_.x, x, d_.y, dy, d_.conv,
               algorithm, Workspace(bytes_), bytes_, &kOne, d_.w, dw);
  }

 private:
  static constexpr float kOne = 1, kZero = 0;

  Algorithm algorithm_;
  Descriptors d_;
  mutable std::once_flag sized_;
  mutable size_t bytes_ = 0;  // of workspace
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

Kernels<float> CudnnConvs(const ConvShape& shape, Precision precision, Pass pass) {
  Kernels<float> kernels;
  const bool is_there = CudnnDescribed().rfind("cuDNN", 0) == 0;
  if (!is_there || !IsPaddedEvenly(shape.rows) || !IsPaddedEvenly(shape.cols)) return kernels;
  for (Algorithm algorithm : AlgorithmsFor(shape, precision, pass)) {
    kernels.push_back(std::make_unique<Cudnn>(shape, algorithm));
  }
  return kernels;
}

}  // namespace caffe::kernels::gpu

#else

namespace caffe::kernels::gpu {

std::string CudnnDescribed() {
  return "no cuDNN: the build did not find its headers; scripts/build_cuda.sh fetches them";
}

Kernels<float> CudnnConvs(const ConvShape&, Precision, Pass) { return {}; }

}  // namespace caffe::kernels::gpu

#endif
