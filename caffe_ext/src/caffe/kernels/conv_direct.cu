// Convolution whose groups have one input channel: depthwise layers, and bilinear upsamplers.
#include "caffe/kernels/finish.cuh"
#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"
#include "caffe/kernels/taps.cuh"

namespace caffe::kernels::gpu {
namespace {

// A thread for each output position.
__global__ void DirectSum(int64_t count, ConvShape s, Planes planes, Divisor channels,
                          Divisor outputs, const float* x, const float* w, Finish<float> finish,
                          float* y) {
  FOR_EACH_INDEX(index, count) {
    const auto [plane, i, j] = planes.Locate(index);
    const int channel = channels.Divide(plane).remainder;
    const float* input = x + outputs.Divide(plane).quotient * s.in_area();
    const float* filter = w + channel * s.taps();
    float sum = 0;
    ForEachTapOnInput(s, i, j, [&](int tap, int at) { sum += filter[tap] * input[at]; });
    y[index] = Finished(finish, sum, channel, index);
  }
}

// A thread for each input position.
__global__ void DirectData(int64_t count, ConvShape s, Planes planes, Divisor groups,
                           Readers readers, const float* dy, const float* w, float* dx) {
  FOR_EACH_INDEX(index, count) {
    const auto [plane, row, col] = planes.Locate(index);
    const int group = groups.Divide(plane).remainder;
    float sum = 0;
    for (int output = 0; output < s.outputs; ++output) {
      const float* gradients = dy + (plane * s.outputs + output) * s.out_area();
      const float* filter = w + (group * s.outputs + output) * s.taps();
      readers.ForEach(row, col, [&](int tap, int i, int j) {
        sum += filter[tap] * gradients[i * s.cols.out + j];
      });
    }
    dx[index] = sum;
  }
}

// A thread for each weight and lane.
__global__ void DirectWeights(int64_t count, ConvShape s, Divisor lanes, Planes taps, Divisor width,
                              const float* x, const float* dy, float* sums) {
  FOR_EACH_INDEX(index, count) {
    const auto [weight, lane] = lanes.Divide(index);
    const auto [channel, u, v] = taps.Locate(weight);
    float sum = 0;
    for (int64_t n = 0; n < s.batch; ++n) {
      const float* input = x + (n * s.groups + channel / s.outputs) * s.in_area();
      const float* gradients = dy + (n * s.groups * s.outputs + channel) * s.out_area();
#pragma unroll 4
      for (unsigned at = lane; at < unsigned(s.out_area()); at += lanes.value()) {
        const auto [i, j] = width.Divide(at);
        const int row = s.rows.Input(i, u), col = s.cols.Input(j, v);
        const bool inside = row >= 0 && row < s.rows.in && col >= 0 && col < s.cols.in;
        sum += inside ? gradients[at] * input[row * s.cols.in + col] : 0;
      }
    }
    sums[index] = sum;
  }
}

class Direct : public Conv<float> {
 public:
  using Conv::Conv;
  std::string name() const override { return "depthwise"; }

  void Predict(const float* x, const float* w, const float*, Finish<float> finish,
               float* y) const override {
    Launch(DirectSum, s_.OutPlane(s_.batch, 0), s_, Planes(s_.rows.out, s_.cols.out),
           s_.groups * s_.outputs, s_.outputs, x, w, finish, y);
  }
  void BackwardData(const float* dy, const float* w, float* dx) const override {
    Launch(DirectData, s_.InPlane(s_.batch, 0), s_, Planes(s_.rows.in, s_.cols.in), s_.groups,
           Readers(s_), dy, w, dx);
  }
  void BackwardWeights(const float* x, const float* dy, float* dw) const override {
    const int64_t weights = s_.groups * s_.group_weights();
    const Lanes<float> lanes(weights, s_.out_area());
    Launch(DirectWeights, weights * lanes.count(), s_, lanes.count(),
           Planes(s_.rows.kernel, s_.cols.kernel), s_.cols.out, x, dy, lanes.data());
    lanes.AddTo(dw, 0, weights);
  }
};

}  // namespace

std::unique_ptr<ConvKernel<float>> DirectConv(const ConvShape& shape) {
  return shape.inputs == 1 ? std::make_unique<Direct>(shape) : nullptr;
}

}  // namespace caffe::kernels::gpu
