// Direct convolution, for groups of one input channel and few outputs: depthwise layers and
// bilinear upsamplers, which have no matrix product worth making. Each thread takes whole groups.
#include <vector>

#include "caffe/kernels/conv.hpp"
#include "caffe/kernels/threads.hpp"

namespace caffe::kernels {
namespace {

template <typename T>
class Depthwise : public ConvKernel<T> {
 public:
  explicit Depthwise(const ConvShape& shape) : s_(shape) {}
  std::string name() const override { return "depthwise"; }

  void Forward(const T* x, const T* w, const T* bias, T* y) const override {
    ForEach(s_.batch * s_.groups * s_.outputs, s_.out_area(), [&](int64_t plane, int) {
      const T shift = bias ? bias[plane % (s_.groups * s_.outputs)] : 0;
      std::fill_n(y + plane * s_.out_area(), s_.out_area(), shift);
    });
    ForEachRun([=](int64_t xi, auto step, int64_t wi, int64_t yi,
                   int count) { AddScaled(count, w[wi], x + xi, step, y + yi, One()); },
               [=](int64_t xi, int64_t wi, int64_t yi, int count) {
                 y[yi] += SumProducts(count, w + wi, x + xi, One());
               });
  }

  void Predict(const T* x, const T* w, const T*, Finish<T> finish, T* y) const override {
    Forward(x, w, finish.bias, y);
    finish.ApplyRest(s_.OutPlane(s_.batch, 0), y);
  }

  void BackwardData(const T* dy, const T* w, T* dx) const override {
    ForEachElement(s_.InPlane(s_.batch, 0), [=](int64_t i) { dx[i] = 0; });
    ForEachRun([=](int64_t xi, auto step, int64_t wi, int64_t yi,
                   int count) { AddScaled(count, w[wi], dy + yi, One(), dx + xi, step); },
               [=](int64_t xi, int64_t wi, int64_t yi, int count) {
                 AddScaled(count, dy[yi], w + wi, One(), dx + xi, One());
               });
  }

  void BackwardWeights(const T* x, const T* dy, T* dw) const override {
    ForEachRun([=](int64_t xi, auto step, int64_t wi, int64_t yi,
                   int count) { dw[wi] += SumProducts(count, dy + yi, x + xi, step); },
               [=](int64_t xi, int64_t wi, int64_t yi, int count) {
                 AddScaled(count, dy[yi], x + xi, One(), dw + wi, One());
               });
  }

 private:
  using One = std::integral_constant<int, 1>;

  template <typename InStep, typename OutStep>
  static void AddScaled(int count, T scale, const T* in, InStep in_step, T* out, OutStep out_step) {
#pragma omp simd
    for (int j = 0; j < count; ++j) out[j * out_step] += scale * in[j * in_step];
  }

  template <typename Step>
  static T SumProducts(int count, const T* a, const T* b, Step b_step) {
    T sum = 0;
#pragma omp simd reduction(+ : sum)
    for (int j = 0; j < count; ++j) sum += a[j] * b[j * b_step];
    return sum;
  }

  // Visits every product in runs: along the cells of one tap, or, where a long stride would
  // scatter those, along the taps of one cell.
  template <typename AlongCells, typename AlongTaps>
  void ForEachRun(AlongCells along_cells, AlongTaps along_taps) const {
    const Window rows = s_.rows, cols = s_.cols;
    const bool by_taps = cols.stride > 2 && cols.est == 1;
    std::vector<Range> runs(by_taps ? cols.out : cols.kernel);
    for (int k = 0; k < runs.size(); ++k) runs[k] = by_taps ? cols.Taps(k) : cols.Cells(k);
    const auto visit_row = [&](int64_t x_row, int64_t w_row, int64_t y_row) {
      for (int k = 0; k < runs.size(); ++k) {
        const int first = runs[k].begin, count = runs[k].size();
        if (count == 0) continue;
        if (by_taps) {
          along_taps(x_row + cols.Input(k, first), w_row + first, y_row + k, count);
        } else if (cols.stride == 1) {
          along_cells(x_row + cols.Input(first, k), One(), w_row + k, y_row + first, count);
        } else {
          along_cells(x_row + cols.Input(first, k), cols.stride, w_row + k, y_row + first, count);
        }
      }
    };
    ForEach(s_.groups, s_.batch * s_.out_area() * s_.taps(), [&](int64_t g, int) {
      for (int64_t plane = 0; plane < s_.batch * s_.outputs; ++plane) {
        const int n = plane / s_.outputs, o = plane % s_.outputs;
        for (int i = 0; i < rows.out; ++i) {
          const Range taps = rows.Taps(i);
          for (int s = taps.begin; s < taps.end; ++s) {
            visit_row(s_.InPlane(n, g) + rows.Input(i, s) * cols.in,
                      (g * s_.outputs + o) * s_.taps() + s * cols.kernel,
                      s_.OutPlane(n, g, o) + int64_t(i) * cols.out);
          }
        }
      }
    });
  }

  ConvShape s_;
};

}  // namespace

template <typename T>
std::unique_ptr<ConvKernel<T>> DepthwiseConv(const ConvShape& shape) {
  return std::make_unique<Depthwise<T>>(shape);
}

template std::unique_ptr<ConvKernel<float>> DepthwiseConv(const ConvShape&);
template std::unique_ptr<ConvKernel<double>> DepthwiseConv(const ConvShape&);

}  // namespace caffe::kernels
