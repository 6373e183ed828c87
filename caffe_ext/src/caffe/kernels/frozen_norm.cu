// BatchNorm with frozen statistics, Scale and an activation, in one pass each way.
#include "caffe/kernels/finish.cuh"
#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"

namespace caffe::kernels::gpu {
namespace {

// One channel's numbers. BatchNorm keeps sums, and the count that they are over.
struct ChannelNorm {
  __device__ ChannelNorm(const FrozenNorm& norm, int channel) {
    const float share = *norm.count == 0 ? 0 : 1 / *norm.count;
    mean = norm.mean[channel] * share;
    factor = rsqrtf(norm.variance[channel] * share + norm.epsilon);
    scale = norm.scale[channel];
    shift = norm.shift ? norm.shift[channel] : 0;
  }
  __device__ float Standard(float x) const { return (x - mean) * factor; }

  float mean, factor, scale, shift;
};

__global__ void Normalise(int64_t count, Planes planes, FrozenNorm norm, float* x, float* kept) {
  FOR_EACH_INDEX(index, count) {
    const float value = x[index];
    const ChannelNorm own(norm, planes.Locate(index).row);
    const float scaled = own.Standard(value) * own.scale + own.shift;
    kept[index] = value;
    x[index] = Activated(norm.activation, scaled);
  }
}

// A thread for each channel and lane.
__global__ void Denormalise(int64_t count, Channels s, Divisor lanes, FrozenNorm norm,
                            const float* kept, float* dy, float* sums) {
  FOR_EACH_INDEX(index, count) {
    const auto [channel, lane] = lanes.Divide(index);
    const ChannelNorm own(norm, channel);
    float d_scale = 0, d_shift = 0;
    for (int64_t n = 0; n < s.outer; ++n) {
      const int64_t plane = (n * s.channels + channel) * s.inner;
      for (int64_t i = plane + lane; i < plane + s.inner; i += lanes.value()) {
        const float standard = own.Standard(kept[i]), scaled = standard * own.scale + own.shift;
        const float gradient = dy[i] * norm.activation.Slope(norm.activation.kind, scaled);
        d_scale += gradient * standard;
        d_shift += gradient;
        dy[i] = gradient * own.scale * own.factor;
      }
    }
    sums[index] = d_scale;
    sums[count + index] = d_shift;
  }
}

}  // namespace

void NormForward(Channels shape, FrozenNorm norm, float* x, float* kept) {
  const int64_t size = shape.outer * shape.channels * shape.inner;
  Launch(Normalise, size, Planes(shape.channels, shape.inner), norm, x, kept);
}

void NormBackward(Channels shape, FrozenNorm norm, const float* kept, float* dy, float* d_scale,
                  float* d_shift) {
  const Lanes<float> lanes(2 * shape.channels, shape.inner);
  Launch(Denormalise, shape.channels * lanes.count(), shape, lanes.count(), norm, kept, dy,
         lanes.data());
  if (d_scale) lanes.AddTo(d_scale, 0, shape.channels);
  if (d_shift) lanes.AddTo(d_shift, shape.channels, shape.channels);
}

}  // namespace caffe::kernels::gpu
