// Convolution on cuBLAS: y = w * im2col(x), for one picture and a tile of its output cells at a
// time. The columns are laid out as groups x inputs x taps x cells, and the groups are one batched
// product. A 1x1 convolution needs no columns. This is the only GPU convolution.
#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"

namespace caffe::kernels::gpu {
namespace {

// A thread for each channel and cell of the tile.
template <typename T>
__global__ void Im2col(int64_t count, Windows s, Range tile, const T* x, T* columns) {
  FOR_EACH_INDEX(index, count) {
    const int64_t channel = index / tile.size();
    const int place = index % tile.size(), cell = tile.begin + place;
    const int i = cell / s.cols.out, j = cell % s.cols.out;
    const T* plane = x + channel * s.in_area();
    int64_t to = channel * s.taps() * tile.size() + place;
    for (int u = 0; u < s.rows.kernel; ++u) {
      for (int v = 0; v < s.cols.kernel; ++v, to += tile.size()) {
        const int64_t row = s.rows.Input(i, u), col = s.cols.Input(j, v);
        const bool inside = row >= 0 && row < s.rows.in && col >= 0 && col < s.cols.in;
        columns[to] = inside ? plane[row * s.cols.in + col] : T(0);
      }
    }
  }
}

// A thread for each channel and input cell in `rows` gathers what the tile's columns owe it.
template <typename T>
__global__ void Col2im(int64_t count, Windows s, Range tile, Range rows, const T* columns, T* dx) {
  FOR_EACH_INDEX(index, count) {
    const int64_t line = index / s.cols.in, channel = line / rows.size();
    const int row = rows.begin + line % rows.size(), col = index % s.cols.in;
    T sum = 0;
    for (int u = 0; u < s.rows.kernel; ++u) {
      const int i = s.rows.Reader(row, u);
      for (int v = 0; i >= 0 && v < s.cols.kernel; ++v) {
        const int j = s.cols.Reader(col, v), cell = i * s.cols.out + j;
        if (j < 0 || cell < tile.begin || cell >= tile.end) continue;
        sum +=
            columns[(channel * s.taps() + u * s.cols.kernel + v) * tile.size() + cell - tile.begin];
      }
    }
    dx[(channel * s.rows.in + row) * s.cols.in + col] += sum;
  }
}

// A row-major matrix for each group, `step` values apart.
template <typename T>
struct Matrices {
  T* data;
  int64_t row_stride, step;
  cublasOperation_t operation = CUBLAS_OP_N;

  Matrices Transposed() const { return {data, row_stride, step, CUBLAS_OP_T}; }
};

auto BatchedGemmFor(float) { return cublasSgemmStridedBatched; }
auto BatchedGemmFor(double) { return cublasDgemmStridedBatched; }

template <typename T>
class CublasConv : public ConvKernel<T> {
 public:
  CublasConv(const ConvShape& shape, int64_t tile_values)
      : s_(shape),
        depth_(shape.inputs * shape.taps()),
        pointwise_(IsIdentity(shape.rows) && IsIdentity(shape.cols)),
        tile_cells_(pointwise_ ? shape.out_area()
                               : std::clamp<int64_t>(tile_values / (shape.groups * depth_), 1,
                                                     shape.out_area())) {}
  std::string name() const override { return "cublas"; }

  void Forward(const T* x, const T* w, const T* bias, T* y) const override {
    ForEachTile([&](int n, Range tile) {
      Product(s_.outputs, tile.size(), depth_, Weights(w), Columns(x, n, tile), 0,
              Outputs(y, n, tile));
    });
    if (bias) ShiftChannels<T>({s_.batch, s_.groups * s_.outputs, s_.out_area()}, bias, y);
  }

  void Predict(const T*, const T*, const T*, Finish<T>, T*) const override { NOT_IMPLEMENTED; }

  void BackwardData(const T* dy, const T* w, T* dx) const override {
    if (!pointwise_) CUDA_CHECK(cudaMemset(dx, 0, s_.InPlane(s_.batch, 0) * sizeof(T)));
    ForEachTile([&](int n, Range tile) {
      T* picture = dx + s_.InPlane(n, 0);
      T* columns = pointwise_ ? picture : Buffer();
      Product(depth_, tile.size(), s_.outputs, Weights(w).Transposed(), Outputs(dy, n, tile), 0,
              {columns, tile.size(), depth_ * tile.size()});
      if (pointwise_) return;
      const Range rows = RowsRead(tile);
      Launch(Col2im<T>, channels() * rows.size() * s_.cols.in, Windows(s_), tile, rows, columns,
             picture);
    });
  }

  void BackwardWeights(const T* x, const T* dy, T* dw) const override {
    ForEachTile([&](int n, Range tile) {
      Product(s_.outputs, depth_, tile.size(), Outputs(dy, n, tile),
              Columns(x, n, tile).Transposed(), 1, Weights(dw));
    });
  }

 private:
  static bool IsIdentity(const Window& w) { return w.kernel == 1 && w.stride == 1 && w.pad == 0; }
  int64_t channels() const { return int64_t(s_.groups) * s_.inputs; }
  T* Buffer() const {
    return static_cast<T*>(Workspace(s_.groups * depth_ * tile_cells_ * sizeof(T)));
  }

  template <typename Visit>
  void ForEachTile(Visit visit) const {
    for (int n = 0; n < s_.batch; ++n) {
      for (int64_t first = 0; first < s_.out_area(); first += tile_cells_) {
        visit(n, Range{int(first), int(std::min(first + tile_cells_, s_.out_area()))});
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
  Matrices<Value> Outputs(Value* y, int n, Range tile) const {
    return {y + s_.OutPlane(n, 0) + tile.begin, s_.out_area(), s_.OutPlane(0, 1)};
  }
  Matrices<const T> Columns(const T* x, int n, Range tile) const {
    const T* picture = x + s_.InPlane(n, 0);
    if (!pointwise_)
      Launch(Im2col<T>, channels() * tile.size(), Windows(s_), tile, picture, Buffer());
    return {pointwise_ ? picture : Buffer(), tile.size(), depth_ * tile.size()};
  }

  // c (m x n) = a (m x k) * b (k x n) + beta * c. cuBLAS is column-major, so it gets b * a.
  void Product(int m, int n, int k, Matrices<const T> a, Matrices<const T> b, T beta,
               Matrices<T> c) const {
    const T one = 1;
    CUBLAS_CHECK(BatchedGemmFor(one)(Caffe::cublas_handle(), b.operation, a.operation, n, m, k,
                                     &one, b.data, b.row_stride, b.step, a.data, a.row_stride,
                                     a.step, &beta, c.data, c.row_stride, c.step, s_.groups));
  }

  ConvShape s_;
  int64_t depth_;  // the rows of one group's columns
  bool pointwise_;
  int64_t tile_cells_;
};

}  // namespace

template <typename T>
std::unique_ptr<ConvKernel<T>> GemmConv(const ConvShape& shape, int64_t tile_values) {
  return std::make_unique<CublasConv<T>>(shape, tile_values);
}

template std::unique_ptr<ConvKernel<float>> GemmConv(const ConvShape&, int64_t);
template std::unique_ptr<ConvKernel<double>> GemmConv(const ConvShape&, int64_t);

}  // namespace caffe::kernels::gpu
