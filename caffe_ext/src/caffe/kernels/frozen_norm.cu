// BatchNorm with frozen statistics, Scale and an activation, in one pass each way.
#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"

namespace caffe::kernels::gpu {
namespace {

// One channel's numbers. BatchNorm keeps sums, and the count that they are over.
struct ChannelNorm {
  __device__ ChannelNorm(const FrozenNorm& norm, int channel) {
    const float share = *norm.count == 0 ? 0 : 1 / *norm.count;
    mean = norm.mean[channel] * share;
    factor = 1 / sqrtf(norm.variance[channel] * share + norm.epsilon);
    scale = norm.scale[channel];
    shift = norm.shift ? norm.shift[channel] : 0;
  }
  __device__ float Standard(float x) const { return (x - mean) * factor; }

  float mean, factor, scale, shift;
};

__global__ void Normalise(int64_t count, Channels s, FrozenNorm norm, float* x, float* kept) {
  FOR_EACH_INDEX(index, count) {
    const ChannelNorm own(norm, index / s.inner % s.channels);
    kept[index] = x[index];
    const float scaled = own.Standard(x[index]) * own.scale + own.shift;
    x[index] = norm.activation.Value(norm.activation.kind, scaled);
  }
}

// kLanes threads for each channel.
__global__ void Denormalise(int64_t count, Channels s, FrozenNorm norm, const float* kept,
                            float* dy, float* lanes) {
  FOR_EACH_INDEX(index, count) {
    const ChannelNorm own(norm, index / kLanes);
    float d_scale = 0, d_shift = 0;
    for (int64_t n = 0; n < s.outer; ++n) {
      const int64_t plane = (n * s.channels + index / kLanes) * s.inner;
      for (int64_t i = plane + index % kLanes; i < plane + s.inner; i += kLanes) {
        const float standard = own.Standard(kept[i]), scaled = standard * own.scale + own.shift;
        const float gradient = dy[i] * norm.activation.Slope(norm.activation.kind, scaled);
        d_scale += gradient * standard;
        d_shift += gradient;
        dy[i] = gradient * own.scale * own.factor;
      }
    }
    lanes[index] = d_scale;
    lanes[count + index] = d_shift;
  }
}

}  // namespace

void NormForward(Channels shape, FrozenNorm norm, float* x, float* kept) {
  Launch(Normalise, shape.outer * shape.channels * shape.inner, shape, norm, x, kept);
}

void NormBackward(Channels shape, FrozenNorm norm, const float* kept, float* dy, float* d_scale,
                  float* d_shift) {
  const int64_t threads = shape.channels * kLanes;
  float* lanes = static_cast<float*>(Workspace(2 * threads * sizeof(float)));
  Launch(Denormalise, threads, shape, norm, kept, dy, lanes);
  if (d_scale) AddUpLanes(shape.channels, lanes, d_scale);
  if (d_shift) AddUpLanes(shape.channels, lanes + threads, d_shift);
}

}  // namespace caffe::kernels::gpu
