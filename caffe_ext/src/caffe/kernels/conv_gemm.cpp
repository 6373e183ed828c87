// y = w * im2col(x), a bounded run of output cells at a time. The columns are
// (channel, tap) x cell; a 1x1 convolution's columns are x itself. Chosen for strides, 1x1 kernels,
// few channels and double precision.
#include "caffe/kernels/blas.hpp"
#include "caffe/kernels/conv.hpp"
#include "caffe/kernels/product.hpp"
#include "caffe/kernels/threads.hpp"
#include "caffe/kernels/workspace.hpp"

namespace caffe::kernels {
namespace {

// Runs are as long as stays in each core's cache, but long enough to pay for packing the weights.
constexpr int64_t kCachedPerThread = 1 << 17;
constexpr int64_t kShortestRun = 1024;
constexpr int64_t kMostElements = 1 << 25;
constexpr int64_t kFewestPackedCells = 4;  // with fewer, most of a register tile would be idle

template <typename T>
class Im2colGemm : public ConvKernel<T> {
 public:
  explicit Im2colGemm(const ConvShape& shape)
      : s_(shape), depth_(shape.inputs * shape.taps()), area_(shape.out_area()) {
    pointwise_ =
        s_.taps() == 1 && s_.rows.stride * s_.cols.stride == 1 && !s_.rows.pad && !s_.cols.pad;
    const int64_t wanted = std::max(
        kCachedPerThread * Threads() / std::max<int64_t>(depth_, s_.outputs), kShortestRun);
    const int64_t longest =
        pointwise_ ? 8 * wanted : std::clamp<int64_t>(kMostElements / depth_, 1, wanted);
    run_ = DivideUp(area_, DivideUp(area_, longest));
    stride_ = pointwise_ ? area_ : RoundUp(run_, 32) + 16;  // never a power of two
  }
  std::string name() const override { return pointwise_ ? "gemm" : "im2col gemm"; }

  void Forward(const T* x, const T* w, const T* bias, T* y) const override {
    ForEachRun([&](int n, int g, Range cells) {
      T* out = y + s_.OutPlane(n, g) + cells.begin;
      Gemm<T>(s_.outputs, cells.size(), depth_, 1, {w + g * s_.group_weights(), depth_},
              {Im2col(x + s_.InPlane(n, g), cells), stride_}, 0, out, area_);
      if (!bias) return;
      ForEach(s_.outputs, cells.size(), [&](int64_t o, int) {
        const T shift = bias[g * s_.outputs + o];
        for (int j = 0; j < cells.size(); ++j) out[o * area_ + j] += shift;
      });
    });
  }

  Preparation preparation() const override {
    if (!std::is_same_v<T, float> || area_ < kFewestPackedCells) return {};
    return {"packed " + ChosenInstructionSet().name + std::to_string(Levels()),
            s_.groups * Packing().packed_size()};
  }

  void Prepare(const T* w, T* prepared) const override {
    if constexpr (std::is_same_v<T, float>) {
      const Product product = Packing();
      for (int g = 0; g < s_.groups; ++g) {
        product.Pack(w + g * s_.group_weights(), prepared + g * product.packed_size());
      }
    }
  }

  void Predict(const T* x, const T* w, const T* prepared, Finish<T> finish, T* y) const override {
    if constexpr (std::is_same_v<T, float>) {
      if (prepared) return PredictPacked(x, prepared, finish, y);
    }
    Forward(x, w, finish.bias, y);
    finish.ApplyRest(s_.OutPlane(s_.batch, 0), y);
  }

  void BackwardData(const T* dy, const T* w, T* dx) const override {
    if (!pointwise_) ForEachElement(s_.InPlane(s_.batch, 0), [=](int64_t i) { dx[i] = 0; });
    ForEachRun([&](int n, int g, Range cells) {
      T* image = dx + s_.InPlane(n, g);
      T* columns = pointwise_ ? image + cells.begin : Columns();
      Gemm<T>(depth_, cells.size(), s_.outputs, 1, {w + g * s_.group_weights(), depth_, true},
              {dy + s_.OutPlane(n, g) + cells.begin, area_}, 0, columns, stride_);
      if (!pointwise_) Col2im(columns, cells, image);
    });
  }

  void BackwardWeights(const T* x, const T* dy, T* dw) const override {
    ForEachRun([&](int n, int g, Range cells) {
      Gemm<T>(s_.outputs, depth_, cells.size(), 1, {dy + s_.OutPlane(n, g) + cells.begin, area_},
              {Im2col(x + s_.InPlane(n, g), cells), stride_, true}, 1, dw + g * s_.group_weights(),
              depth_);
    });
  }

 private:
  int Levels() const { return pointwise_ ? Product::LevelsFor(s_.outputs, run_, depth_) : 0; }
  Product Packing() const { return {s_.outputs, int(depth_), Levels()}; }

  void PredictPacked(const T* x, const T* packed, Finish<T> finish, T* y) const {
    const Product product = Packing();
    ForEachRun([&](int n, int g, Range cells) {
      const int64_t first = s_.OutPlane(n, g) + cells.begin;
      product.Multiply(packed + g * product.packed_size(), cells.size(),
                       Im2col(x + s_.InPlane(n, g), cells), stride_,
                       finish.From(g * s_.outputs, first), y + first, area_);
    });
  }

  T* Columns() const { return Workspace<T>(Slot::kInput, depth_ * stride_); }

  template <typename Visit>
  void ForEachRun(Visit visit) const {
    for (int n = 0; n < s_.batch; ++n) {
      for (int g = 0; g < s_.groups; ++g) {
        for (int64_t first = 0; first < area_; first += run_) {
          visit(n, g, Range{int(first), int(std::min(first + run_, area_))});
        }
      }
    }
  }

  // For one row of the columns, calls visit(index in the row, index in the image, count) on each
  // stretch of cells whose taps lie on the image.
  template <typename Visit>
  void ForEachStretch(int64_t line, Range cells, Visit visit) const {
    const int s = line % s_.taps() / s_.cols.kernel, t = line % s_.cols.kernel;
    const int64_t plane = line / s_.taps() * s_.in_area(), width = s_.cols.out;
    const Range rows = s_.rows.Cells(s), cols = s_.cols.Cells(t);
    const int64_t last = std::min<int64_t>(rows.end, DivideUp(cells.end, width));
    for (int64_t i = std::max<int64_t>(rows.begin, cells.begin / width); i < last; ++i) {
      const int64_t begin = std::max<int64_t>(cols.begin, cells.begin - i * width);
      const int64_t end = std::min<int64_t>(cols.end, cells.end - i * width);
      if (begin >= end) continue;
      visit(i * width + begin - cells.begin,
            plane + s_.rows.Input(i, s) * s_.cols.in + s_.cols.Input(begin, t), end - begin);
    }
  }

  const T* Im2col(const T* image, Range cells) const {
    if (pointwise_) return image + cells.begin;
    T* columns = Columns();
    const int64_t step = s_.cols.stride;
    ForEach(depth_, cells.size(), [&](int64_t line, int) {
      T* row = columns + line * stride_;
      int64_t filled = 0;
      ForEachStretch(line, cells, [&](int64_t to, int64_t from, int64_t count) {
        std::fill(row + filled, row + to, T(0));
        if (step == 1) {
          std::copy_n(image + from, count, row + to);
        } else if (step == 2) {  // a constant step is vectorised
          for (int64_t j = 0; j < count; ++j) row[to + j] = image[from + 2 * j];
        } else {
          for (int64_t j = 0; j < count; ++j) row[to + j] = image[from + j * step];
        }
        filled = to + count;
      });
      std::fill(row + filled, row + cells.size(), T(0));
    });
    return columns;
  }

  void Col2im(const T* columns, Range cells, T* image) const {
    const int64_t step = s_.cols.stride;
    ForEach(s_.inputs, s_.taps() * cells.size(), [&](int64_t c, int) {
      for (int64_t line = c * s_.taps(); line < (c + 1) * s_.taps(); ++line) {
        const T* row = columns + line * stride_;
        ForEachStretch(line, cells, [&](int64_t from, int64_t to, int64_t count) {
          for (int64_t j = 0; j < count; ++j) image[to + j * step] += row[from + j];
        });
      }
    });
  }

  ConvShape s_;
  int64_t depth_, area_, run_, stride_;
  bool pointwise_;
};

}  // namespace

template <typename T>
std::unique_ptr<ConvKernel<T>> GemmConv(const ConvShape& shape) {
  return std::make_unique<Im2colGemm<T>>(shape);
}

template std::unique_ptr<ConvKernel<float>> GemmConv(const ConvShape&);
template std::unique_ptr<ConvKernel<double>> GemmConv(const ConvShape&);

}  // namespace caffe::kernels
