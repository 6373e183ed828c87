// Convolution on cuBLAS: y = w * im2col(x), for one picture and a tile of its output cells at a
// time. The columns are laid out as groups x inputs x taps x cells, and the groups are one batched
// product. A 1x1 convolution needs no columns, unless they are to be aligned.
#include "caffe/kernels/cublas.cuh"
#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"

namespace caffe::kernels::gpu {
namespace {

// Some output cells, and the distance between the rows of their columns.
struct Tile : Range {
  int stride;
};

// A thread for each channel and cell of the tile.
template <typename T>
__global__ void Im2col(int64_t count, Windows s, Tile tile, const T* x, T* columns) {
  FOR_EACH_INDEX(index, count) {
    const int64_t channel = index / tile.size();
    const int place = index % tile.size(), cell = tile.begin + place;
    const int i = cell / s.cols.out, j = cell % s.cols.out;
    const T* plane = x + channel * s.in_area();
    int64_t to = channel * s.taps() * tile.stride + place;
    for (int u = 0; u < s.rows.kernel; ++u) {
      for (int v = 0; v < s.cols.kernel; ++v, to += tile.stride) {
        const int64_t row = s.rows.Input(i, u), col = s.cols.Input(j, v);
        const bool inside = row >= 0 && row < s.rows.in && col >= 0 && col < s.cols.in;
        columns[to] = inside ? plane[row * s.cols.in + col] : T(0);
      }
    }
  }
}

// A thread for each channel and input cell in `rows` gathers what the tile's columns owe it.
template <typename T>
__global__ void Col2im(int64_t count, Windows s, Tile tile, Range rows, const T* columns, T* dx) {
  FOR_EACH_INDEX(index, count) {
    const int64_t line = index / s.cols.in, channel = line / rows.size();
    const int row = rows.begin + line % rows.size(), col = index % s.cols.in;
    T sum = 0;
    for (int u = 0; u < s.rows.kernel; ++u) {
      const int i = s.rows.Reader(row, u);
      for (int v = 0; i >= 0 && v < s.cols.kernel; ++v) {
        const int j = s.cols.Reader(col, v), cell = i * s.cols.out + j;
        if (j < 0 || cell < tile.begin || cell >= tile.end) continue;
        const int64_t tap = channel * s.taps() + u * s.cols.kernel + v;
        sum += columns[tap * tile.stride + cell - tile.begin];
      }
    }
    dx[(channel * s.rows.in + row) * s.cols.in + col] += sum;
  }
}

template <typename T>
__global__ void CopyRows(int64_t count, int length, const T* from, int64_t from_stride, T* to,
                         int64_t to_stride) {
  FOR_EACH_INDEX(index, count) {
    const int64_t row = index / length, col = index % length;
    to[row * to_stride + col] = from[row * from_stride + col];
  }
}

template <typename T>
class CublasConv : public Conv<T> {
 public:
  CublasConv(const ConvShape& shape, Precision precision, int64_t tile_values, bool aligns)
      : Conv<T>(shape),
        products_{shape.groups, precision},
        depth_(shape.inputs * shape.taps()),
        aligns_(aligns),
        is_direct_(IsIdentity(shape.rows) && IsIdentity(shape.cols) && !aligns),
        tile_cells_(is_direct_ ? shape.out_area()
                               : std::clamp<int64_t>(tile_values / (shape.groups * depth_), 1,
                                                     shape.out_area())) {}
  std::string name() const override { return aligns_ ? "aligned im2col" : "im2col"; }

  void Sum(const T* x, const T* w, T* y) const override {
    ForEachTile([&](int n, Tile tile, T* scratch) {
      const Matrices<T> result = InPlace(y, n, tile);
      const Matrices<T> sums = aligns_ ? AlignedOutputs(tile, scratch) : result;
      products_(s_.outputs, tile.size(), depth_, 1, Weights(w), Columns(x, n, tile, scratch), 0,
                sums);
      if (aligns_) CopyOutputs(tile, sums, result);
    });
  }

  void BackwardData(const T* dy, const T* w, T* dx) const override {
    if (!is_direct_)
      CUDA_CHECK(cudaMemsetAsync(dx, 0, s_.InPlane(s_.batch, 0) * sizeof(T), Stream()));
    ForEachTile([&](int n, Tile tile, T* scratch) {
      T* picture = dx + s_.InPlane(n, 0);
      T* columns = is_direct_ ? picture : scratch;
      products_(depth_, tile.size(), s_.outputs, 1, Weights(w).Transposed(),
                Gradients(dy, n, tile, scratch), 0, {columns, tile.stride, depth_ * tile.stride});
      if (is_direct_) return;
      const Range rows = RowsRead(tile);
      Launch(Col2im<T>, channels() * rows.size() * s_.cols.in, Windows(s_), tile, rows, columns,
             picture);
    });
  }

  void BackwardWeights(const T* x, const T* dy, T* dw) const override {
    ForEachTile([&](int n, Tile tile, T* scratch) {
      products_(s_.outputs, depth_, tile.size(), 1, Gradients(dy, n, tile, scratch),
                Columns(x, n, tile, scratch).Transposed(), 1, Weights(dw));
    });
  }

 private:
  using Conv<T>::s_;

  static bool IsIdentity(const Window& w) {
    return w.kernel == 1 && w.stride == 1 && w.pad == 0 && w.in == w.out;
  }
  int64_t channels() const { return int64_t(s_.groups) * s_.inputs; }
  int StrideFor(int64_t cells) const { return RoundUp(cells, aligns_ ? kAligned : 1); }

  // For the columns and, behind them, the aligned outputs. It may lower `cells`.
  T* ScratchFor(int64_t& cells) const {
    const int64_t rows = s_.groups * (depth_ + aligns_ * s_.outputs);
    for (;; cells /= 2) {
      try {
        return static_cast<T*>(Workspace(rows * StrideFor(cells) * sizeof(T)));
      } catch (const NoWorkspace&) {
        if (cells == 1) throw;
      }
    }
  }

  template <typename Visit>
  void ForEachTile(Visit visit) const {
    int64_t cells = tile_cells_;
    T* scratch = is_direct_ ? nullptr : ScratchFor(cells);
    for (int n = 0; n < s_.batch; ++n) {
      for (int64_t first = 0; first < s_.out_area(); first += cells) {
        const Range range{int(first), int(std::min(first + cells, s_.out_area()))};
        visit(n, Tile{range, StrideFor(range.size())}, scratch);
      }
    }
  }

  Range RowsRead(Range tile) const {
    const auto clip = [&](int64_t row) { return int(std::clamp<int64_t>(row, 0, s_.rows.in)); };
    return {clip(s_.rows.Input(tile.begin / s_.cols.out, 0)),
            clip(s_.rows.Input((tile.end - 1) / s_.cols.out, s_.rows.kernel - 1) + 1)};
  }

  template <typename Value>
  Matrices<Value> Weights(Value* w) const {
    return {w, depth_, s_.group_weights()};
  }
  template <typename Value>
  Matrices<Value> InPlace(Value* y, int n, Tile tile) const {
    return {y + s_.OutPlane(n, 0) + tile.begin, s_.out_area(), s_.OutPlane(0, 1)};
  }
  Matrices<T> AlignedOutputs(Tile tile, T* scratch) const {
    return {scratch + s_.groups * depth_ * tile.stride, tile.stride,
            int64_t(s_.outputs) * tile.stride};
  }
  void CopyOutputs(Tile tile, Matrices<const T> from, Matrices<T> to) const {
    Launch(CopyRows<T>, int64_t(s_.groups) * s_.outputs * tile.size(), tile.size(), from.data,
           from.row_stride, to.data, to.row_stride);
  }
  Matrices<const T> Gradients(const T* dy, int n, Tile tile, T* scratch) const {
    if (!aligns_) return InPlace(dy, n, tile);
    CopyOutputs(tile, InPlace(dy, n, tile), AlignedOutputs(tile, scratch));
    return AlignedOutputs(tile, scratch);
  }
  Matrices<const T> Columns(const T* x, int n, Tile tile, T* scratch) const {
    const T* picture = x + s_.InPlane(n, 0);
    if (!is_direct_) {
      Launch(Im2col<T>, channels() * tile.size(), Windows(s_), tile, picture, scratch);
    }
    return {is_direct_ ? picture : scratch, tile.stride, depth_ * tile.stride};
  }

  Products<T> products_;
  int64_t depth_;  // the rows of one group's columns
  bool aligns_, is_direct_;
  int64_t tile_cells_;
};

}  // namespace

template <typename T>
std::unique_ptr<ConvKernel<T>> Im2colConv(const ConvShape& shape, Precision precision,
                                          int64_t tile_values) {
  return std::make_unique<CublasConv<T>>(shape, precision, tile_values, false);
}

std::unique_ptr<ConvKernel<float>> AlignedConv(const ConvShape& shape, Precision precision,
                                               int64_t tile_values) {
  return std::make_unique<CublasConv<float>>(shape, precision, tile_values, true);
}

template std::unique_ptr<ConvKernel<float>> Im2colConv(const ConvShape&, Precision, int64_t);
template std::unique_ptr<ConvKernel<double>> Im2colConv(const ConvShape&, Precision, int64_t);

}  // namespace caffe::kernels::gpu
