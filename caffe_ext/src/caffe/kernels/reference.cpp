// The formulas as plain loops. Every faster kernel is tested against these.
#include <cfloat>

#include "caffe/kernels/conv.hpp"
#include "caffe/kernels/pool.hpp"

namespace caffe::kernels {
namespace {

// Calls visit(input index, tap index) for the taps of output cell (i, j) that lie on the input.
template <typename Visit>
void ForEachTap(const Windows& shape, int i, int j, Visit visit) {
  for (int s = 0; s < shape.rows.kernel; ++s) {
    for (int t = 0; t < shape.cols.kernel; ++t) {
      const int64_t row = shape.rows.Input(i, s), col = shape.cols.Input(j, t);
      if (row >= 0 && row < shape.rows.in && col >= 0 && col < shape.cols.in) {
        visit(row * shape.cols.in + col, s * shape.cols.kernel + t);
      }
    }
  }
}

template <typename T>
class Reference : public ConvKernel<T> {
 public:
  explicit Reference(const ConvShape& shape) : s_(shape) {}
  std::string name() const override { return "reference"; }

  void Forward(const T* x, const T* w, const T* bias, T* y) const override {
    for (int64_t i = 0; i < s_.OutPlane(s_.batch, 0); ++i) {
      y[i] = bias ? bias[i / s_.out_area() % (s_.groups * s_.outputs)] : 0;
    }
    ForEachProduct([=](int64_t xi, int64_t wi, int64_t yi) { y[yi] += w[wi] * x[xi]; });
  }
  void Predict(const T* x, const T* w, const T*, Finish<T> finish, T* y) const override {
    Forward(x, w, finish.bias, y);
    finish.ApplyRest(s_.OutPlane(s_.batch, 0), y);
  }

  void BackwardData(const T* dy, const T* w, T* dx) const override {
    std::fill_n(dx, s_.InPlane(s_.batch, 0), T(0));
    ForEachProduct([=](int64_t xi, int64_t wi, int64_t yi) { dx[xi] += w[wi] * dy[yi]; });
  }
  void BackwardWeights(const T* x, const T* dy, T* dw) const override {
    ForEachProduct([=](int64_t xi, int64_t wi, int64_t yi) { dw[wi] += x[xi] * dy[yi]; });
  }

 private:
  template <typename Visit>
  void ForEachProduct(Visit visit) const {
    for (int64_t yi = 0; yi < s_.OutPlane(s_.batch, 0); ++yi) {
      const int64_t plane = yi / s_.out_area(), cell = yi % s_.out_area();
      const int64_t n = plane / (s_.groups * s_.outputs), o = plane % (s_.groups * s_.outputs);
      for (int c = 0; c < s_.inputs; ++c) {
        ForEachTap(s_, cell / s_.cols.out, cell % s_.cols.out, [&](int64_t at, int tap) {
          visit(s_.InPlane(n, o / s_.outputs, c) + at, (o * s_.inputs + c) * s_.taps() + tap, yi);
        });
      }
    }
  }

  ConvShape s_;
};

}  // namespace

template <typename T>
std::unique_ptr<ConvKernel<T>> ReferenceConv(const ConvShape& shape) {
  return std::make_unique<Reference<T>>(shape);
}

template <typename T>
void ReferencePool(const PoolShape& shape, const T* x, T* y, const T* dy, T* dx) {
  for (int64_t yi = 0; yi < shape.planes * shape.out_area(); ++yi) {
    const int64_t plane = yi / shape.out_area() * shape.in_area();
    const int i = yi % shape.out_area() / shape.cols.out, j = yi % shape.cols.out;
    const T divisor = shape.CountedTaps(shape.rows, i) * shape.CountedTaps(shape.cols, j);
    int64_t best = -1;
    y[yi] = shape.is_max ? -FLT_MAX : 0;
    ForEachTap(shape, i, j, [&](int64_t at, int) {
      if (!shape.is_max) {
        y[yi] += x[plane + at] / divisor;
        dx[plane + at] += dy[yi] / divisor;
      } else if (x[plane + at] > y[yi]) {
        best = plane + at;
        y[yi] = x[best];
      }
    });
    if (best >= 0) dx[best] += dy[yi];
  }
}

template std::unique_ptr<ConvKernel<float>> ReferenceConv(const ConvShape&);
template std::unique_ptr<ConvKernel<double>> ReferenceConv(const ConvShape&);
template void ReferencePool(const PoolShape&, const float*, float*, const float*, float*);
template void ReferencePool(const PoolShape&, const double*, double*, const double*, double*);

}  // namespace caffe::kernels
