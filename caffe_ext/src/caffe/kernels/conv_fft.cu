// Kernels of up to 7 x 7, such as fc6's, by the DFT of tiles. A tile of 14 x 14 inputs lies on one
// phase of the feature map, and gives 8 x 8 outputs. With capitals for spectra, at each frequency
//   Y = conj(W) X      dX = W^T dY      dW = conj(dY) X^T
// Each of these is one real matrix product, with the real and imaginary parts side by side:
//   W = [Wr Wi]        Y = [Yr Yi]      X = [Xr  Xi]
//                                           [Xi -Xr]
// Only X, the smallest, is stored twice. Its rows are channels and its columns are tiles, as Y's.
#include "caffe/kernels/cublas.cuh"
#include "caffe/kernels/finish.cuh"
#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"
#include "caffe/kernels/tile_dft.cuh"

namespace caffe::kernels::gpu {
namespace {

constexpr int kShortestKernel = 5, kLongestKernel = 7;
constexpr int kOutputSide = kTileSide - kLongestKernel + 1;
constexpr int kTileArea = kTileSide * kTileSide;
constexpr int kDftThreads = 128;  // in a block; each needs many registers

// The tiles along one axis. With eST 2, tiles 0, 1, 2 and 3 start at outputs 0, 1, 16 and 17.
struct TiledAxis {
  constexpr explicit TiledAxis(const Window& window)
      : w(window), tiles(w.est * DivideUp(w.out, w.est * kOutputSide)) {}
  constexpr int FirstOutput(int tile) const {
    return tile % w.est + tile / w.est * kOutputSide * w.est;
  }

  Window w;
  int tiles;
};

// One channel of one tile, in the input or in the output.
struct TileView {
  // The index in the blob, or -1 for a place outside the feature map.
  constexpr int Index(int i, int j) const {
    const int y = row + i * row_step, x = col + j * col_step;
    return y >= 0 && y < height && x >= 0 && x < width ? (plane * height + y) * width + x : -1;
  }

  int plane, row, col, row_step, col_step, height, width;
};

// The tiles of a batch. They are worked on in groups, each from tile `first`.
struct Tiling {
  constexpr int64_t total() const { return int64_t(batch) * rows.tiles * cols.tiles; }

  // A tile past the last one has no height.
  constexpr TileView View(int tile, int channel, int channels, bool of_input) const {
    const int across = (first + tile) % cols.tiles;
    const int down = (first + tile) / cols.tiles % rows.tiles;
    const int image = (first + tile) / cols.tiles / rows.tiles;
    const Window &r = rows.w, &c = cols.w;
    return {image * channels + channel,
            rows.FirstOutput(down) - (of_input ? r.pad : 0),
            cols.FirstOutput(across) - (of_input ? c.pad : 0),
            r.est,
            c.est,
            image >= batch ? 0 : (of_input ? r.in : r.out),
            of_input ? c.in : c.out};
  }

  TiledAxis rows, cols;
  int batch, first = 0;
};

// For each frequency, a matrix of `height` x 2 `width`: the real parts, and then the imaginary.
struct Spectra {
  constexpr int64_t step() const { return int64_t(2) * height * width; }
  constexpr int64_t size() const { return kFrequencies * step(); }
  __device__ Complex Get(int frequency, int row, int col) const {
    const float* real = data + frequency * step() + row * 2 * width + col;
    return {real[0], real[width]};
  }
  __device__ void Set(int frequency, int row, int col, Complex value) const {
    float* real = data + frequency * step() + row * 2 * width + col;
    real[0] = value.real;
    real[width] = value.imag;
  }
  Matrices<float> FromRow(int row = 0) const { return {data + row * 2 * width, 2 * width, step()}; }

  float* data;
  int height, width;
};

template <int kSide>
__device__ Patch<kSide> ReadTile(TileView view, const float* blob) {
  Patch<kSide> patch;
  patch.ForEach([&](int i, int j, float& value) {
    if (const int index = view.Index(i, j); index >= 0) value = blob[index];
  });
  return patch;
}

// Each of these six kernels has a thread for each row and column of its spectra.
__global__ void TransformInputs(int64_t count, Tiling tiling, const float* x, Spectra spectra) {
  FOR_EACH_INDEX(index, count) {
    const int channels = spectra.height / 2;
    const int channel = index / spectra.width, tile = index % spectra.width;
    auto patch = ReadTile<kTileSide>(tiling.View(tile, channel, channels, true), x);
    patch.Transform([&](int frequency, Complex value) {
      spectra.Set(frequency, channel, tile, value);
      spectra.Set(frequency, channels + channel, tile, {value.imag, -value.real});
    });
  }
}

// `tiles` is laid out as channel x place in the tile x tile.
__global__ void RestoreInputs(int64_t count, Tiling tiling, Spectra spectra, float* tiles) {
  FOR_EACH_INDEX(index, count) {
    const int channel = index / spectra.width, tile = index % spectra.width;
    if (tiling.first + tile >= tiling.total()) return;
    Patch<kTileSide> patch;
    patch.AddInverse([&](int frequency) {
      const Complex of_real = spectra.Get(frequency, channel, tile);
      const Complex of_imag = spectra.Get(frequency, spectra.height / 2 + channel, tile);
      return Complex{of_real.real - of_imag.imag, of_real.imag + of_imag.real};
    });
    float* own = tiles + channel * kTileArea * tiling.total() + tiling.first + tile;
    patch.ForEach([&](int i, int j, float v) { own[(i * kTileSide + j) * tiling.total()] = v; });
  }
}

__global__ void TransformOutputs(int64_t count, Tiling tiling, int first, int channels,
                                 const float* dy, Spectra spectra) {
  FOR_EACH_INDEX(index, count) {
    const int row = index / spectra.width, tile = index % spectra.width;
    auto patch = ReadTile<kOutputSide>(tiling.View(tile, first + row, channels, false), dy);
    patch.Transform([&](int frequency, Complex v) { spectra.Set(frequency, row, tile, v); });
  }
}

__global__ void RestoreOutputs(int64_t count, Tiling tiling, int first, int channels,
                               Spectra spectra, Finish<float> finish, float* y) {
  FOR_EACH_INDEX(index, count) {
    const int row = index / spectra.width, tile = index % spectra.width;
    Patch<kOutputSide> patch;
    patch.AddInverse([&](int frequency) { return spectra.Get(frequency, row, tile); });
    const TileView view = tiling.View(tile, first + row, channels, false);
    patch.ForEach([&](int i, int j, float sum) {
      if (const int at = view.Index(i, j); at >= 0) y[at] = Finished(finish, sum, first + row, at);
    });
  }
}

__global__ void TransformFilters(int64_t count, int height, int width, const float* w,
                                 Spectra spectra) {
  FOR_EACH_INDEX(index, count) {
    const int output = index / spectra.width, input = index % spectra.width;
    auto patch = ReadTile<kLongestKernel>({index, 0, 0, 1, 1, height, width}, w);
    patch.Transform([&](int frequency, Complex v) { spectra.Set(frequency, output, input, v); });
  }
}

__global__ void RestoreFilters(int64_t count, int height, int width, Spectra spectra, float* dw) {
  FOR_EACH_INDEX(index, count) {
    const int output = index / spectra.width, input = index % spectra.width;
    const TileView view{index, 0, 0, 1, 1, height, width};
    auto patch = ReadTile<kLongestKernel>(view, dw);
    patch.AddInverse([&](int frequency) { return spectra.Get(frequency, output, input); });
    patch.ForEach([&](int i, int j, float sum) {
      if (const int at = view.Index(i, j); at >= 0) dw[at] = sum;
    });
  }
}

// Calls visit(tile, place in it) for the one or two tiles that hold an input position.
template <typename Visit>
__device__ void ForEachTileAt(const TiledAxis& axis, int input, Visit visit) {
  const int est = axis.w.est;
  const int phase = (input + axis.w.pad) % est, along = (input + axis.w.pad) / est;
  int tile = along / kOutputSide * est + phase;
  for (int place = along % kOutputSide; tile >= 0 && place < kTileSide; place += kOutputSide) {
    if (tile < axis.tiles) visit(tile, place);
    tile -= est;
  }
}

// A thread for each input position adds up the tiles that overlap there.
__global__ void JoinInputTiles(int64_t count, Tiling tiling, Planes planes, Divisor channels,
                               const float* tiles, float* dx) {
  FOR_EACH_INDEX(index, count) {
    const Planes::Position at = planes.Locate(index);
    const auto [image, channel] = channels.Divide(at.plane);
    const float* own = tiles + channel * kTileArea * tiling.total() +
                       image * tiling.rows.tiles * tiling.cols.tiles;
    float sum = 0;
    ForEachTileAt(tiling.rows, at.row, [&](int down, int i) {
      ForEachTileAt(tiling.cols, at.col, [&](int across, int j) {
        sum += own[(i * kTileSide + j) * tiling.total() + down * tiling.cols.tiles + across];
      });
    });
    dx[index] = sum;
  }
}

// The size of the parts when `count` is split evenly into aligned parts of at most `most`.
int EvenPart(int64_t count, int64_t most) {
  const int64_t parts = DivideUp(count, std::max<int64_t>(most / kAligned, 1) * kAligned);
  return RoundUp(DivideUp(count, parts), kAligned);
}

class Fft : public Conv<float> {
 public:
  // X gets one budget, and W and Y share another.
  Fft(const ConvShape& shape, Precision precision, int64_t budget_values)
      : Conv(shape),
        gemms_{kFrequencies, precision},
        tiling_{TiledAxis(shape.rows), TiledAxis(shape.cols), shape.batch},
        tiles_at_once_(EvenPart(tiling_.total(), budget_values / (4 * kFrequencies) / s_.inputs)),
        outputs_at_once_(EvenPart(
            s_.outputs, budget_values / (2 * kFrequencies) / (s_.inputs + tiles_at_once_))) {}
  std::string name() const override { return "fft"; }

  Preparation preparation() const override { return {"fft on a GPU", AllFilters(nullptr).size()}; }
  void Prepare(const float* w, float* prepared) const override {
    Transform(w, AllFilters(prepared));
  }

  void Predict(const float* x, const float* w, const float* prepared, Finish<float> finish,
               float* y) const override {
    const Buffers buffers = Reserve(0);
    const Spectra kept = AllFilters(const_cast<float*>(prepared));
    ForEachGroupOfTiles([&](Tiling tiling) {
      Transform(tiling, x, buffers.inputs);
      ForEachGroupOfOutputs(buffers, [&](int first, Spectra filters, Spectra outputs) {
        if (!prepared) Transform(w + FilterOffset(first), filters);
        gemms_(outputs.height, 2 * outputs.width, 2 * s_.inputs, 1,
               prepared ? kept.FromRow(first) : filters.FromRow(), buffers.inputs.FromRow(), 0,
               outputs.FromRow());
        Launch<kDftThreads>(RestoreOutputs, outputs.height * outputs.width, tiling, first,
                            s_.outputs, outputs, finish, y);
      });
    });
  }

  void BackwardData(const float* dy, const float* w, float* dx) const override {
    const Buffers buffers = Reserve(s_.inputs * kTileArea * tiling_.total());
    ForEachGroupOfTiles([&](Tiling tiling) {
      ForEachGroupOfOutputs(buffers, [&](int first, Spectra filters, Spectra outputs) {
        Transform(w + FilterOffset(first), filters);
        Transform(tiling, first, dy, outputs);
        const float beta = first == 0 ? 0 : 1;
        gemms_(2 * s_.inputs, 2 * outputs.width, outputs.height, 1, filters.FromRow().Transposed(),
               outputs.FromRow(), beta, buffers.inputs.FromRow());
      });
      Launch<kDftThreads>(RestoreInputs, s_.inputs * tiles_at_once_, tiling, buffers.inputs,
                          buffers.rest);
    });
    Launch(JoinInputTiles, s_.InPlane(s_.batch, 0), tiling_, Planes(s_.rows.in, s_.cols.in),
           Divisor(s_.inputs), buffers.rest, dx);
  }

  void BackwardWeights(const float* x, const float* dy, float* dw) const override {
    const Buffers buffers = Reserve(0);
    ForEachGroupOfTiles([&](Tiling tiling) {
      Transform(tiling, x, buffers.inputs);
      ForEachGroupOfOutputs(buffers, [&](int first, Spectra filters, Spectra outputs) {
        Transform(tiling, first, dy, outputs);
        gemms_(outputs.height, 2 * s_.inputs, 2 * outputs.width, 1, outputs.FromRow(),
               buffers.inputs.FromRow().Transposed(), 0, filters.FromRow());
        Launch<kDftThreads>(RestoreFilters, filters.height * filters.width, s_.rows.kernel,
                            s_.cols.kernel, filters, dw + FilterOffset(first));
      });
    });
  }

 private:
  struct Buffers {
    Spectra inputs, filters, outputs;
    float* rest;
  };

  Buffers Reserve(int64_t further_values) const {
    Spectra inputs{nullptr, 2 * s_.inputs, tiles_at_once_};
    Spectra filters{nullptr, outputs_at_once_, s_.inputs};
    Spectra outputs{nullptr, outputs_at_once_, tiles_at_once_};
    const int64_t values = inputs.size() + filters.size() + outputs.size() + further_values;
    inputs.data = static_cast<float*>(Workspace(values * sizeof(float)));
    filters.data = inputs.data + inputs.size();
    outputs.data = filters.data + filters.size();
    return {inputs, filters, outputs, outputs.data + outputs.size()};
  }

  Spectra AllFilters(float* data) const { return {data, s_.outputs, s_.inputs}; }
  int64_t FilterOffset(int output) const { return output * s_.taps() * s_.inputs; }

  template <typename Visit>
  void ForEachGroupOfTiles(Visit visit) const {
    for (Tiling group = tiling_; group.first < group.total(); group.first += tiles_at_once_) {
      visit(group);
    }
  }

  template <typename Visit>
  void ForEachGroupOfOutputs(const Buffers& buffers, Visit visit) const {
    for (int first = 0; first < s_.outputs; first += outputs_at_once_) {
      const int count = std::min(outputs_at_once_, s_.outputs - first);
      visit(first, Spectra{buffers.filters.data, count, s_.inputs},
            Spectra{buffers.outputs.data, count, tiles_at_once_});
    }
  }

  void Transform(const float* w, Spectra filters) const {
    Launch<kDftThreads>(TransformFilters, filters.height * filters.width, s_.rows.kernel,
                        s_.cols.kernel, w, filters);
  }
  void Transform(Tiling tiling, const float* x, Spectra inputs) const {
    Launch<kDftThreads>(TransformInputs, s_.inputs * inputs.width, tiling, x, inputs);
  }
  void Transform(Tiling tiling, int first, const float* dy, Spectra outputs) const {
    Launch<kDftThreads>(TransformOutputs, outputs.height * outputs.width, tiling, first, s_.outputs,
                        dy, outputs);
  }

  Products<float> gemms_;
  Tiling tiling_;
  int tiles_at_once_, outputs_at_once_;
};

}  // namespace

std::unique_ptr<ConvKernel<float>> FftConv(const ConvShape& s, Precision precision,
                                           int64_t budget_values) {
  for (const Window& w : {s.rows, s.cols}) {
    const bool fits = w.kernel >= kShortestKernel && w.kernel <= kLongestKernel && w.est <= 1 << 12;
    if (!fits || w.stride > 1 || s.groups > 1) return nullptr;
  }
  return std::make_unique<Fft>(s, precision, budget_values);
}

}  // namespace caffe::kernels::gpu
