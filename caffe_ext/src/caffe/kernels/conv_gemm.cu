// Convolution on cuBLAS: y = w * im2col(x), for one image and a tile of its output positions at a
// time. The columns are laid out as groups x inputs x taps x positions, and the groups are one
// batched product. A 1x1 convolution needs no columns, unless they are to be aligned.
#include "caffe/kernels/cublas.cuh"
#include "caffe/kernels/finish.cuh"
#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"
#include "caffe/kernels/taps.cuh"

namespace caffe::kernels::gpu {
namespace {

// Some output positions. cuBLAS gets `padded` columns, of which those past the end are zero.
struct Tile : Range {
  int padded;
};

// A thread for each channel and column.
template <typename T>
__global__ void Im2col(int64_t count, Windows s, Tile tile, Divisor padded, Divisor out_width,
                       const T* __restrict__ x, T* __restrict__ columns) {
  FOR_EACH_INDEX(index, count) {
    const auto [channel, column] = padded.Divide(index);
    const Divisor::Parts output = out_width.Divide(tile.begin + column);
    const bool is_in_tile = column < tile.size();
    const T* plane = x + channel * s.in_area();
    T* taps = columns + channel * s.taps() * tile.padded + column;
    WithCommonSizesUnrolled(s.rows.kernel, s.cols.kernel, [&](int height, int width) {
      for (int u = 0; u < height; ++u) {
        const int row = s.rows.Input(output.quotient, u);
        for (int v = 0; v < width; ++v) {
          const int col = s.cols.Input(output.remainder, v);
          const bool inside = row >= 0 && row < s.rows.in && col >= 0 && col < s.cols.in;
          const T value = is_in_tile && inside ? plane[row * s.cols.in + col] : T(0);
          taps[int64_t(u * width + v) * tile.padded] = value;
        }
      }
    });
  }
}

// A thread for each channel and input position from `first_row` on gathers what the tile owes it.
template <typename T>
__global__ void Col2im(int64_t count, Windows s, Tile tile, int first_row, Planes planes,
                       Readers readers, const T* columns, T* dx) {
  FOR_EACH_INDEX(index, count) {
    const auto [channel, line, col] = planes.Locate(index);
    const T* taps = columns + channel * s.taps() * tile.padded;
    T& gradient = dx[(channel * s.rows.in + first_row + line) * s.cols.in + col];
    T sum = gradient;
    readers.ForEach(first_row + line, col, [&](int tap, int i, int j) {
      const int column = i * s.cols.out + j - tile.begin;
      if (column >= 0 && column < tile.size()) sum += taps[int64_t(tap) * tile.padded + column];
    });
    gradient = sum;
  }
}

// These two have a thread for each column and each kRowsPerThread channels.
constexpr int kRowsPerThread = 4;

template <typename T>
__global__ void PadRows(int64_t count, int channels, int area, Tile tile, Divisor padded,
                        const T* __restrict__ maps, T* __restrict__ rows) {
  FOR_EACH_INDEX(index, count) {
    const auto [part, column] = padded.Divide(index);
#pragma unroll
    for (int k = 0; k < kRowsPerThread; ++k) {
      const int channel = std::min(part * kRowsPerThread + k, channels - 1);
      const T value = column < tile.size() ? maps[channel * area + tile.begin + column] : T(0);
      rows[int64_t(channel) * tile.padded + column] = value;
    }
  }
}

template <typename T>
__global__ void FinishRows(int64_t count, int channels, int area, Tile tile, Divisor size,
                           const T* rows, Finish<T> finish, T* y) {
  FOR_EACH_INDEX(index, count) {
    const auto [part, column] = size.Divide(index);
    T sums[kRowsPerThread];
#pragma unroll
    for (int k = 0; k < kRowsPerThread; ++k) {
      const int channel = std::min(part * kRowsPerThread + k, channels - 1);
      const T sum = rows[int64_t(channel) * tile.padded + column];
      sums[k] = BeforeActivation(finish, sum, channel, channel * area + tile.begin + column);
    }
#pragma unroll
    for (int k = 0; k < kRowsPerThread; ++k) {
      const int channel = std::min(part * kRowsPerThread + k, channels - 1);
      y[channel * area + tile.begin + column] = Activated(finish.activation, sums[k]);
    }
  }
}

template <typename T>
class CublasConv : public Conv<T> {
 public:
  CublasConv(const ConvShape& shape, Precision precision, int64_t tile_values, bool aligns)
      : Conv<T>(shape),
        gemms_{shape.groups, precision},
        depth_(shape.inputs * shape.taps()),
        aligns_(aligns),
        is_pointwise_(IsIdentity(shape.rows) && IsIdentity(shape.cols)),
        is_direct_(is_pointwise_ && !aligns),
        most_columns_(is_direct_ ? shape.out_area() : tile_values / (shape.groups * depth_)) {}
  std::string name() const override { return aligns_ ? "aligned im2col" : "im2col"; }

  void Predict(const T* x, const T* w, const T*, Finish<T> finish, T* y) const override {
    ForEachTile([&](int n, Tile tile, T* scratch) {
      const Matrices<T> sums = aligns_ ? AlignedOutputs(tile, scratch) : InPlace(y, n, tile);
      gemms_(s_.outputs, tile.padded, depth_, 1, Weights(w), Columns(x, n, tile, scratch), 0, sums);
      if (!aligns_) return;
      const int channels = s_.groups * s_.outputs;
      Launch(FinishRows<T>, DivideUp(channels, kRowsPerThread) * tile.size(), channels,
             s_.out_area(), tile, tile.size(), sums.data, finish.From(0, s_.OutPlane(n, 0)),
             y + s_.OutPlane(n, 0));
    });
    if (!aligns_) this->FinishInOwnPass(finish, y);
  }

  void BackwardData(const T* dy, const T* w, T* dx) const override {
    if (!is_pointwise_) {
      CUDA_CHECK(cudaMemsetAsync(dx, 0, s_.InPlane(s_.batch, 0) * sizeof(T), Stream()));
    }
    ForEachTile([&](int n, Tile tile, T* scratch) {
      T* image = dx + s_.InPlane(n, 0);
      T* columns = is_direct_ ? image : scratch;
      gemms_(depth_, tile.padded, s_.outputs, 1, Weights(w).Transposed(),
             Gradients(dy, n, tile, scratch), 0, {columns, tile.padded, depth_ * tile.padded});
      if (is_direct_) return;
      if (is_pointwise_) {
        return Launch(FinishRows<T>, DivideUp(channels(), kRowsPerThread) * tile.size(), channels(),
                      s_.in_area(), tile, tile.size(), columns, Finish<T>(), image);
      }
      const Range rows = RowsRead(tile);
      Launch(Col2im<T>, channels() * rows.size() * s_.cols.in, Windows(s_), tile, rows.begin,
             Planes(rows.size(), s_.cols.in), Readers(s_), columns, image);
    });
  }

  void BackwardWeights(const T* x, const T* dy, T* dw) const override {
    ForEachTile([&](int n, Tile tile, T* scratch) {
      gemms_(s_.outputs, depth_, tile.padded, 1, Gradients(dy, n, tile, scratch),
             Columns(x, n, tile, scratch).Transposed(), 1, Weights(dw));
    });
  }

 private:
  using Conv<T>::s_;

  static bool IsIdentity(const Window& w) {
    return w.kernel == 1 && w.stride == 1 && w.pad == 0 && w.in == w.out;
  }
  int64_t channels() const { return int64_t(s_.groups) * s_.inputs; }
  int Padded(int64_t columns) const { return RoundUp(columns, aligns_ ? kAligned : 1); }

  // For the columns and, behind them, the aligned outputs. It may lower `columns`.
  T* ScratchFor(int64_t& columns) const {
    const int64_t rows = s_.groups * (depth_ + (aligns_ ? s_.outputs : 0));
    for (;; columns /= 2) {
      try {
        return static_cast<T*>(Workspace(rows * Padded(columns) * sizeof(T)));
      } catch (const NoWorkspace&) {
        if (columns == 1) throw;
      }
    }
  }

  template <typename Visit>
  void ForEachTile(Visit visit) const {
    if (s_.out_area() == 0) return;
    const int64_t tiles = DivideUp(s_.out_area(), std::max<int64_t>(most_columns_, 1));
    int64_t columns = DivideUp(s_.out_area(), tiles);
    T* scratch = is_direct_ ? nullptr : ScratchFor(columns);
    for (int n = 0; n < s_.batch; ++n) {
      for (int64_t first = 0; first < s_.out_area(); first += columns) {
        const Range range{int(first), int(std::min(first + columns, s_.out_area()))};
        visit(n, Tile{range, Padded(range.size())}, scratch);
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
    return {scratch + s_.groups * depth_ * tile.padded, tile.padded,
            int64_t(s_.outputs) * tile.padded};
  }
  void Pad(int channels, Tile tile, const T* maps, T* rows) const {
    Launch(PadRows<T>, DivideUp(channels, kRowsPerThread) * tile.padded, channels, s_.out_area(),
           tile, tile.padded, maps, rows);
  }
  Matrices<const T> Gradients(const T* dy, int n, Tile tile, T* scratch) const {
    if (!aligns_) return InPlace(dy, n, tile);
    Pad(s_.groups * s_.outputs, tile, dy + s_.OutPlane(n, 0), AlignedOutputs(tile, scratch).data);
    return AlignedOutputs(tile, scratch);
  }
  Matrices<const T> Columns(const T* x, int n, Tile tile, T* scratch) const {
    const T* image = x + s_.InPlane(n, 0);
    if (!is_pointwise_) {
      Launch(Im2col<T>, channels() * tile.padded, Windows(s_), tile, tile.padded, s_.cols.out,
             image, scratch);
    } else if (aligns_) {
      Pad(channels(), tile, image, scratch);
    }
    return {is_direct_ ? image : scratch, tile.padded, depth_ * tile.padded};
  }

  Products<T> gemms_;
  int64_t depth_;  // the rows of one group's columns
  bool aligns_, is_pointwise_;
  bool is_direct_;  // cuBLAS reads the input itself
  int64_t most_columns_;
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
