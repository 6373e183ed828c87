// Convolution whose groups have one input channel: depthwise layers, and bilinear upsamplers.
#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"

namespace caffe::kernels::gpu {
namespace {

// A thread for each output cell.
__global__ void DirectSum(int64_t count, ConvShape s, const float* x, const float* w, float* y) {
  FOR_EACH_INDEX(index, count) {
    const int64_t plane = index / s.out_area();
    const int cell = index % s.out_area(), i = cell / s.cols.out, j = cell % s.cols.out;
    const float* input = x + plane / s.outputs * s.in_area();
    const float* filter = w + plane % (s.groups * s.outputs) * s.taps();
    float sum = 0;
    for (int u = 0; u < s.rows.kernel; ++u) {
      const int64_t row = s.rows.Input(i, u);
      for (int v = 0; row >= 0 && row < s.rows.in && v < s.cols.kernel; ++v) {
        const int64_t col = s.cols.Input(j, v);
        if (col < 0 || col >= s.cols.in) continue;
        sum += filter[u * s.cols.kernel + v] * input[row * s.cols.in + col];
      }
    }
    y[index] = sum;
  }
}

// A thread for each input cell.
__global__ void DirectData(int64_t count, ConvShape s, const float* dy, const float* w, float* dx) {
  FOR_EACH_INDEX(index, count) {
    const int64_t plane = index / s.in_area();
    const int cell = index % s.in_area(), row = cell / s.cols.in, col = cell % s.cols.in;
    const float* gradients = dy + plane * s.outputs * s.out_area();
    const float* filters = w + plane % s.groups * s.outputs * s.taps();
    float sum = 0;
    for (int u = 0; u < s.rows.kernel; ++u) {
      const int i = s.rows.Reader(row, u);
      for (int v = 0; i >= 0 && v < s.cols.kernel; ++v) {
        const int j = s.cols.Reader(col, v);
        for (int o = 0; j >= 0 && o < s.outputs; ++o) {
          sum += filters[o * s.taps() + u * s.cols.kernel + v] *
                 gradients[o * s.out_area() + i * s.cols.out + j];
        }
      }
    }
    dx[index] = sum;
  }
}

// kLanes threads for each weight.
__global__ void DirectWeights(int64_t count, ConvShape s, const float* x, const float* dy,
                              float* lanes) {
  FOR_EACH_INDEX(index, count) {
    const int channel = index / kLanes / s.taps(), tap = index / kLanes % s.taps();
    const int u = tap / s.cols.kernel, v = tap % s.cols.kernel;
    float sum = 0;
    for (int64_t n = 0; n < s.batch; ++n) {
      const float* input = x + (n * s.groups + channel / s.outputs) * s.in_area();
      const float* gradients = dy + (n * s.groups * s.outputs + channel) * s.out_area();
      for (int cell = index % kLanes; cell < s.out_area(); cell += kLanes) {
        const int64_t row = s.rows.Input(cell / s.cols.out, u);
        const int64_t col = s.cols.Input(cell % s.cols.out, v);
        const bool inside = row >= 0 && row < s.rows.in && col >= 0 && col < s.cols.in;
        if (inside) sum += gradients[cell] * input[row * s.cols.in + col];
      }
    }
    lanes[index] = sum;
  }
}

class Direct : public Conv<float> {
 public:
  using Conv::Conv;
  std::string name() const override { return "depthwise"; }

  void Sum(const float* x, const float* w, float* y) const override {
    Launch(DirectSum, s_.OutPlane(s_.batch, 0), s_, x, w, y);
  }
  void BackwardData(const float* dy, const float* w, float* dx) const override {
    Launch(DirectData, s_.InPlane(s_.batch, 0), s_, dy, w, dx);
  }
  void BackwardWeights(const float* x, const float* dy, float* dw) const override {
    const int64_t weights = s_.groups * s_.group_weights();
    float* lanes = static_cast<float*>(Workspace(weights * kLanes * sizeof(float)));
    Launch(DirectWeights, weights * kLanes, s_, x, dy, lanes);
    AddUpLanes(weights, lanes, dw);
  }
};

}  // namespace

std::unique_ptr<ConvKernel<float>> DirectConv(const ConvShape& shape) {
  return shape.inputs == 1 ? std::make_unique<Direct>(shape) : nullptr;
}

}  // namespace caffe::kernels::gpu
