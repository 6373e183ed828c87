// The CUDA twins of the CPU kernels. Every pointer is to device memory. No kernel uses atomics, so
// a kernel's results are the same from run to run.
#ifndef CAFFE_KERNELS_GPU_HPP_
#define CAFFE_KERNELS_GPU_HPP_

#include <vector>

#include "caffe/kernels/conv.hpp"
#include "caffe/kernels/pointwise.hpp"
#include "caffe/kernels/pool.hpp"
#include "caffe/util/fatal.hpp"

namespace caffe::kernels::gpu {

// 256 MB of floats: some 2,700 columns of fc6, which is enough to keep cuBLAS busy.
constexpr int64_t kTileValues = int64_t(1) << 26;
// 512 MB. The FFT and cuDNN may each take twice that of scratch memory.
constexpr int64_t kBudgetValues = int64_t(1) << 27;

enum class Pass { kForward, kData, kWeights };

template <typename T>
using Kernels = std::vector<std::unique_ptr<ConvKernel<T>>>;

// The kernel that always works. If memory is short, its tiles get smaller.
template <typename T>
std::unique_ptr<ConvKernel<T>> Im2colConv(const ConvShape& shape,
                                          Precision precision = Precision::kFull,
                                          int64_t tile_values = kTileValues);
// The same on copies that are padded to multiples of 32 bytes, as tensor cores like them.
std::unique_ptr<ConvKernel<float>> AlignedConv(const ConvShape& shape, Precision precision,
                                               int64_t tile_values = kTileValues);
// These give null, or nothing, for a shape that they cannot do.
std::unique_ptr<ConvKernel<float>> DirectConv(const ConvShape& shape);
std::unique_ptr<ConvKernel<float>> FftConv(const ConvShape& shape, Precision precision,
                                           int64_t budget_values = kBudgetValues);
// Each does only that pass. Those that cuDNN expects to be fastest come first.
Kernels<float> CudnnConvs(const ConvShape& shape, Precision precision, Pass pass);

// "cuDNN 9.1.0"; or else why there is none, after "no cuDNN".
std::string CudnnDescribed();

template <typename T>
void PoolForward(const PoolShape& shape, const T* x, T* y);
template <typename T>
void PoolBackward(const PoolShape& shape, const T* x, const T* dy, T* dx);

// y = activation(y + bias[c] + residual), in one pass.
template <typename T>
void FinishChannels(Channels shape, Finish<T> finish, T* y);

// sums[c] += the sum of x over channel c.
template <typename T>
void SumChannels(Channels shape, const T* x, T* sums);

// Long sums are taken in parts, each by one thread, and the parts are then added in a fixed order.
// They lie in the workspace, as sums x count().
template <typename T>
class Lanes {
 public:
  Lanes(int64_t sums, int64_t terms);
  int count() const { return count_; }
  T* data() const { return data_; }
  // totals[i] += the parts of sum `first` + i.
  void AddTo(T* totals, int64_t first, int64_t count) const;

 private:
  int64_t sums_;
  int count_;
  T* data_;
};

// A BatchNorm with frozen statistics, its Scale and an activation. The arrays hold a value for each
// channel, but for BatchNorm's one `count`.
struct FrozenNorm {
  const float *mean, *variance, *count, *scale, *shift;
  float epsilon;
  Activation activation;
};
// In place. `kept` gets the input.
void NormForward(Channels shape, FrozenNorm norm, float* x, float* kept);
// In place; it adds to the two gradients that are not null.
void NormBackward(Channels shape, FrozenNorm norm, const float* kept, float* dy, float* d_scale,
                  float* d_shift);

// What the GPU's convolution kernels share.
template <typename T>
class Conv : public ConvKernel<T> {
 public:
  explicit Conv(const ConvShape& shape) : s_(shape) {}
  void Forward(const T* x, const T* w, const T* bias, T* y) const final {
    this->Predict(x, w, nullptr, {bias}, y);
  }

 protected:
  // For a kernel that cannot do so as it writes.
  void FinishInOwnPass(Finish<T> finish, T* y) const {
    FinishChannels<T>({s_.batch, s_.groups * s_.outputs, s_.out_area()}, finish, y);
  }

  ConvShape s_;
};

// An error in freeing is ignored: at exit the driver may have gone first.
struct FreeOnDevice {
  void operator()(void* memory) const;
};
using DeviceMemory = std::unique_ptr<void, FreeOnDevice>;
DeviceMemory Allocate(int64_t bytes);
int64_t CountOfFrees();  // of such memory, by all threads

// Scratch memory on the current device, shared by all layers of a thread, valid until the next
// call.
void* Workspace(int64_t bytes);
struct NoWorkspace : Error {
  using Error::Error;
};
void ReleaseWorkspace();

}  // namespace caffe::kernels::gpu

#endif  // CAFFE_KERNELS_GPU_HPP_
