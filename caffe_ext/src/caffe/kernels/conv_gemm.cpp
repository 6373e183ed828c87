// y = w * im2col(x), a bounded run of output cells at a time. The columns are
// (channel, tap) x cell; a 1x1 convolution's columns are x itself. Chosen for strides, 1x1 kernels,
// few channels and double precision.
#include "caffe/kernels/blas.hpp"
#include "caffe/kernels/conv.hpp"
#include "caffe/kernels/product.hpp"
#include "caffe/kernels/sparse_product.hpp"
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
  Im2colGemm(const ConvShape& shape, Zeros zeros, Precision precision)
      : s_(shape),
        zeros_(zeros),
        precision_(precision),
        depth_(shape.inputs * shape.taps()),
        area_(shape.out_area()) {
    pointwise_ =
        s_.taps() == 1 && s_.rows.stride * s_.cols.stride == 1 && !s_.rows.pad && !s_.cols.pad;
    const int64_t wanted = std::max(
        kCachedPerThread * Threads() / std::max<int64_t>(depth_, s_.outputs), kShortestRun);
    const int64_t longest =
        pointwise_ ? 8 * wanted : std::clamp<int64_t>(kMostElements / depth_, 1, wanted);
    run_ = DivideUp(area_, DivideUp(area_, longest));
    stride_ = pointwise_ ? area_ : RoundUp(run_, 32) + 16;  // never a power of two
  }
  std::string name() const override {
    return std::string(pointwise_ ? "" : "im2col ") + (zeros_ == Zeros::kSkip ? "sparse " : "") +
           "gemm";
  }

  void Forward(const T* x, const T* w, const T* bias, T* y) const override {
    if (SkipsForward(x)) return ForwardSkipping(x, w, {bias}, y);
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
    return {"packed " + ChosenInstructionSet().name +
                (IsRounded() ? " pairs" : std::to_string(Levels())),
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
    if (SkipsForward(x)) return ForwardSkipping(x, w, finish, y);
    if constexpr (std::is_same_v<T, float>) {
      if (prepared) return PredictPacked(x, prepared, finish, y);
    }
    Forward(x, w, finish.bias, y);
    finish.ApplyRest(s_.OutPlane(s_.batch, 0), y);
  }

  void BackwardData(const T* dy, const T* w, T* dx) const override {
    if (!pointwise_) ForEachElement(s_.InPlane(s_.batch, 0), [=](int64_t i) { dx[i] = 0; });
    const bool skips = Skips(depth_, run_, s_.outputs, dy, s_.OutPlane(s_.batch, 0));
    ForEachRun([&](int n, int g, Range cells) {
      T* image = dx + s_.InPlane(n, g);
      T* columns = pointwise_ ? image + cells.begin : Columns();
      const Operand<T> a{w + g * s_.group_weights(), depth_, true};
      const Operand<T> b{dy + s_.OutPlane(n, g) + cells.begin, area_};
      if (skips) {
        Skipping(depth_, cells.size(), s_.outputs, a, b, {}, columns, stride_);
      } else {
        Gemm<T>(depth_, cells.size(), s_.outputs, 1, a, b, 0, columns, stride_);
      }
      if (!pointwise_) Col2im(columns, cells, image);
    });
  }

  void BackwardWeights(const T* x, const T* dy, T* dw) const override {
    const bool skips = Skips(s_.outputs, depth_, run_, x, s_.InPlane(s_.batch, 0));
    ForEachRun([&](int n, int g, Range cells) {
      const Operand<T> a{dy + s_.OutPlane(n, g) + cells.begin, area_};
      const Operand<T> b{Im2col(x + s_.InPlane(n, g), cells), stride_, true};
      T* sums = dw + g * s_.group_weights();
      if (skips) {
        Skipping(s_.outputs, depth_, cells.size(), a, b, {nullptr, sums}, sums, depth_);
      } else {
        Gemm<T>(s_.outputs, depth_, cells.size(), 1, a, b, 1, sums, depth_);
      }
    });
  }

 private:
  // Whether to skip the zeros of a right operand that is made of these values.
  bool Skips(int m, int n, int k, const T* values, int64_t count) const {
    if constexpr (std::is_same_v<T, float>) {
      if (zeros_ != Zeros::kAsIsFaster) return zeros_ == Zeros::kSkip;
      const double most = count > 0 ? SparseBreakEven(m, n, k) : 0;
      // Skipping stays in float32, so it must beat a product that is twice as fast in bfloat16.
      return most > 0 && SampledDensity(values, count) < (IsRounded() ? most / 2 : most);
    }
    return false;
  }

  bool SkipsForward(const T* x) const {
    return Skips(s_.outputs, run_, depth_, x, s_.InPlane(s_.batch, 0));
  }

  static void Skipping(int m, int n, int k, Operand<T> a, Operand<T> b, Finish<T> finish, T* c,
                       int64_t ldc) {
    if constexpr (std::is_same_v<T, float>) SparseProduct(m, n, k, a, b, finish, c, ldc);
  }

  void ForwardSkipping(const T* x, const T* w, Finish<T> finish, T* y) const {
    ForEachRun([&](int n, int g, Range cells) {
      const int64_t first = s_.OutPlane(n, g) + cells.begin;
      Skipping(s_.outputs, cells.size(), depth_, {w + g * s_.group_weights(), depth_},
               {Im2col(x + s_.InPlane(n, g), cells), stride_}, finish.From(g * s_.outputs, first),
               y + first, area_);
    });
  }

  bool IsRounded() const { return precision_ == Precision::kBfloat16; }
  int Levels() const { return pointwise_ ? Product::LevelsFor(s_.outputs, area_, depth_) : 0; }
  Product Packing() const {
    return IsRounded() ? Product::InBfloat16(s_.outputs, depth_)
                       : Product(s_.outputs, depth_, Levels());
  }

  // Each thread makes its own columns just before it packs them, so they never leave its cache.
  void PredictPacked(const T* x, const T* packed, Finish<T> finish, T* y) const {
    const Product product = Packing();
    const int64_t stride =
        pointwise_ ? area_ : std::min<int64_t>(product.most_columns(), area_) + 16;
    T* scratch = pointwise_ ? nullptr : Workspace<T>(Slot::kInput, depth_ * stride * Threads());
    for (int n = 0; n < s_.batch; ++n) {
      for (int g = 0; g < s_.groups; ++g) {
        const T* image = x + s_.InPlane(n, g);
        const auto columns = [&](Range cells, int thread) -> const T* {
          if (pointwise_) return image + cells.begin;
          T* own = scratch + thread * depth_ * stride;
          for (int64_t line = 0; line < depth_; ++line)
            Gather(image, line, cells, own + line * stride);
          return own;
        };
        const int64_t first = s_.OutPlane(n, g);
        product.Multiply(packed + g * product.packed_size(), area_, columns, stride,
                         finish.From(g * s_.outputs, first), y + first, area_);
      }
    }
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

  // One row of the columns.
  void Gather(const T* image, int64_t line, Range cells, T* row) const {
    const int64_t step = s_.cols.stride;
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
  }

  const T* Im2col(const T* image, Range cells) const {
    if (pointwise_) return image + cells.begin;
    T* columns = Columns();
    ForEach(depth_, cells.size(),
            [&](int64_t line, int) { Gather(image, line, cells, columns + line * stride_); });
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
  Zeros zeros_;
  Precision precision_;
  int64_t depth_, area_, run_, stride_;
  bool pointwise_;
};

}  // namespace

template <typename T>
std::unique_ptr<ConvKernel<T>> GemmConv(const ConvShape& shape, Zeros zeros, Precision precision) {
  return std::make_unique<Im2colGemm<T>>(shape, zeros, precision);
}

template std::unique_ptr<ConvKernel<float>> GemmConv(const ConvShape&, Zeros, Precision);
template std::unique_ptr<ConvKernel<double>> GemmConv(const ConvShape&, Zeros, Precision);

}  // namespace caffe::kernels
