// Large kernels by a 2-D real DFT of tiles on each phase of the input. Every step but the copying
// of tiles is a matrix product: a transform is one matrix over all the cells of a tile, and at each
// frequency the channels are mixed by four real products. The gradients use the transposes.
//
// Tiles are laid out as cell x channel x tile, and spectra as part x frequency x channel x tile,
// where the part is real or imaginary. The weights are transformed for a run of outputs at a time.
#include <cmath>
#include <map>
#include <mutex>

#include "caffe/kernels/cublas.cuh"
#include "caffe/kernels/gpu.hpp"
#include "caffe/kernels/launch.cuh"

namespace caffe::kernels::gpu {
namespace {

constexpr int kSide = 16, kCells = kSide * kSide;
constexpr int kAcross = kSide / 2 + 1;  // frequencies; the others are their conjugates
constexpr int kFrequencies = kSide * kAcross, kPoints = 2 * kFrequencies;
constexpr int kShortest = 5, kLongest = 13;  // kernels

// The tiles along one axis. Number t lies on phase t % est.
struct TiledAxis {
  constexpr explicit TiledAxis(const Window& window)
      : w(window), outputs(kSide - w.kernel + 1), tiles(w.est * DivideUp(w.out, w.est * outputs)) {}

  // The output cell at a place in a tile. Less the pad, it is the input cell there.
  constexpr int Cell(int tile, int place) const {
    return tile % w.est + (tile / w.est * outputs + place) * w.est;
  }
  constexpr int TileOf(int cell) const { return cell / w.est / outputs * w.est + cell % w.est; }
  constexpr int PlaceOf(int cell) const { return cell / w.est % outputs; }

  Window w;
  int outputs, tiles;
};

struct Tiles {
  TiledAxis rows, cols;
  int count;  // with the empty ones that align them
};

// Cuts tiles of x, of kSide cells a side; or else those of dy, which do not overlap.
__global__ void CutTiles(int64_t count, Tiles t, int channels, bool of_input, const float* map,
                         float* tiles) {
  const int side = of_input ? kSide : t.cols.outputs;
  const int height = of_input ? t.rows.w.in : t.rows.w.out;
  const int width = of_input ? t.cols.w.in : t.cols.w.out;
  FOR_EACH_INDEX(index, count) {
    const int tile = index % t.count, channel = index / t.count % channels;
    const int place = index / t.count / channels, down = tile / t.cols.tiles;
    const int row = t.rows.Cell(down, place / side) - of_input * t.rows.w.pad;
    const int col = t.cols.Cell(tile % t.cols.tiles, place % side) - of_input * t.cols.w.pad;
    const bool inside = down < t.rows.tiles && row >= 0 && row < height && col >= 0 && col < width;
    tiles[index] = inside ? map[(int64_t(channel) * height + row) * width + col] : 0;
  }
}

__global__ void JoinOutputs(int64_t count, Tiles t, int channels, const float* tiles, float* y) {
  FOR_EACH_INDEX(index, count) {
    const int col = index % t.cols.w.out, row = index / t.cols.w.out % t.rows.w.out;
    const int channel = index / t.cols.w.out / t.rows.w.out;
    const int64_t place = t.rows.PlaceOf(row) * t.cols.outputs + t.cols.PlaceOf(col);
    const int tile = t.rows.TileOf(row) * t.cols.tiles + t.cols.TileOf(col);
    y[index] = tiles[(place * channels + channel) * t.count + tile];
  }
}

// Each input cell adds up its places in the tiles that overlap there.
__global__ void JoinInputs(int64_t count, Tiles t, int channels, const float* tiles, float* dx) {
  FOR_EACH_INDEX(index, count) {
    const int col = index % t.cols.w.in + t.cols.w.pad;
    const int row = index / t.cols.w.in % t.rows.w.in + t.rows.w.pad;
    const int channel = index / t.cols.w.in / t.rows.w.in;
    float sum = 0;
    for (int down = t.rows.TileOf(row), u = t.rows.PlaceOf(row); down >= 0 && u < kSide;
         down -= t.rows.w.est, u += t.rows.outputs) {
      for (int across = t.cols.TileOf(col), v = t.cols.PlaceOf(col); across >= 0 && v < kSide;
           across -= t.cols.w.est, v += t.cols.outputs) {
        if (down >= t.rows.tiles || across >= t.cols.tiles) continue;
        const int64_t place = u * kSide + v;
        sum += tiles[(place * channels + channel) * t.count + down * t.cols.tiles + across];
      }
    }
    dx[index] = sum;
  }
}

// points x cells: the cosines, and then the sines times `sign`. The inverse is its transpose with
// `is_inverse`, which counts the conjugates and divides by the size.
std::vector<float> Dft(int height, int width, int sign, bool is_inverse) {
  std::vector<float> matrix(kPoints * height * width);
  for (int frequency = 0; frequency < kFrequencies; ++frequency) {
    const int down = frequency / kAcross, across = frequency % kAcross;
    const double scale = !is_inverse ? 1 : (across % (kSide / 2) ? 2.0 : 1.0) / kCells;
    for (int cell = 0; cell < height * width; ++cell) {
      const double angle = 2 * M_PI * (down * (cell / width) + across * (cell % width)) / kSide;
      matrix[frequency * height * width + cell] = scale * std::cos(angle);
      matrix[(kFrequencies + frequency) * height * width + cell] = scale * sign * std::sin(angle);
    }
  }
  return matrix;
}

// Made once for each device, and kept.
Matrices<const float> DftOnDevice(int height, int width, int sign, bool is_inverse) {
  static std::mutex busy;
  static auto& made = *new std::map<std::vector<int>, DeviceMemory>;
  const std::lock_guard<std::mutex> lock(busy);
  int device;
  CUDA_CHECK(cudaGetDevice(&device));
  DeviceMemory& kept = made[{device, height, width, sign, is_inverse}];
  if (!kept) {
    const std::vector<float> matrix = Dft(height, width, sign, is_inverse);
    const size_t bytes = matrix.size() * sizeof(float);
    DeviceMemory memory = Allocate(bytes);
    CUDA_CHECK(cudaMemcpy(memory.get(), matrix.data(), bytes, cudaMemcpyHostToDevice));
    kept = std::move(memory);
  }
  return {static_cast<const float*>(kept.get()), height * width};
}

// A complex matrix for each frequency.
struct Spectra {
  float* data;
  int64_t rows, cols;

  Matrices<float> Part(int part, bool transposed = false) const {
    const Matrices<float> all{data + part * kFrequencies * rows * cols, cols, rows * cols};
    return transposed ? all.Transposed() : all;
  }
  Matrices<float> Points() const { return {data, rows * cols}; }
};

class Fft : public Conv<float> {
 public:
  Fft(const ConvShape& shape, Precision precision, Tiles tiles, int run)
      : Conv(shape), one_{1, precision}, each_{kFrequencies, precision}, tiles_(tiles), run_(run) {}
  std::string name() const override { return "fft"; }

  void Sum(const float* x, const float* w, float* y) const override {
    const Buffers memory = Carve();
    for (int n = 0; n < s_.batch; ++n) {
      const Spectra inputs = InputSpectra(x, n, memory);
      ForEachRun([&](int first, int count) {
        const Spectra outputs{memory.outputs, count, tiles_.count};
        Multiply(WeightSpectra(w, first, count, memory), false, inputs, false, 0, outputs);
        const int cells = count * tiles_.count;
        one_(tile_outputs(), cells, kPoints, 1, OutputDft().Transposed(), outputs.Points(), 0,
             {memory.tiles, cells});
        Launch(JoinOutputs, count * s_.out_area(), tiles_, count, memory.tiles,
               y + s_.OutPlane(n, 0, first));
      });
    }
  }

  void BackwardData(const float* dy, const float* w, float* dx) const override {
    const Buffers memory = Carve();
    const Spectra inputs{memory.inputs, s_.inputs, tiles_.count};
    for (int n = 0; n < s_.batch; ++n) {
      ForEachRun([&](int first, int count) {
        Multiply(WeightSpectra(w, first, count, memory), true,
                 GradientSpectra(dy, n, first, count, memory), false, first > 0, inputs);
      });
      const int cells = s_.inputs * tiles_.count;
      one_(kCells, cells, kPoints, 1, InputDft().Transposed(), inputs.Points(), 0,
           {memory.tiles, cells});
      Launch(JoinInputs, s_.InPlane(1, 0), tiles_, s_.inputs, memory.tiles, dx + s_.InPlane(n, 0));
    }
  }

  void BackwardWeights(const float* x, const float* dy, float* dw) const override {
    const Buffers memory = Carve();
    for (int n = 0; n < s_.batch; ++n) {
      const Spectra inputs = InputSpectra(x, n, memory);
      ForEachRun([&](int first, int count) {
        const Spectra weights{memory.weights, count, s_.inputs};
        Multiply(GradientSpectra(dy, n, first, count, memory), false, inputs, true, 0, weights);
        one_(count * s_.inputs, s_.taps(), kPoints, 1, weights.Points().Transposed(), WeightDft(),
             1, {dw + first * s_.inputs * s_.taps(), s_.taps()});
      });
    }
  }

 private:
  struct Buffers {
    float *tiles, *inputs, *outputs, *weights;
  };

  Buffers Carve() const {
    const int64_t tiles = int64_t(kCells) * std::max(s_.inputs, run_) * tiles_.count;
    const int64_t inputs = int64_t(kPoints) * s_.inputs * tiles_.count;
    const int64_t outputs = int64_t(kPoints) * run_ * tiles_.count;
    const int64_t weights = int64_t(kPoints) * run_ * s_.inputs;
    float* all =
        static_cast<float*>(Workspace((tiles + inputs + outputs + weights) * sizeof(float)));
    return {all, all + tiles, all + tiles + inputs, all + tiles + inputs + outputs};
  }

  template <typename Visit>
  void ForEachRun(Visit visit) const {
    for (int first = 0; first < s_.outputs; first += run_) {
      visit(first, std::min(run_, s_.outputs - first));
    }
  }

  int tile_outputs() const { return tiles_.rows.outputs * tiles_.cols.outputs; }
  Matrices<const float> InputDft() const { return DftOnDevice(kSide, kSide, -1, false); }
  // Conjugated, as the layer correlates.
  Matrices<const float> WeightDft() const {
    return DftOnDevice(s_.rows.kernel, s_.cols.kernel, 1, false);
  }
  Matrices<const float> OutputDft() const {
    return DftOnDevice(tiles_.rows.outputs, tiles_.cols.outputs, -1, true);
  }

  Spectra InputSpectra(const float* x, int n, const Buffers& memory) const {
    const Spectra spectra{memory.inputs, s_.inputs, tiles_.count};
    const int cells = s_.inputs * tiles_.count;
    Launch(CutTiles, int64_t(kCells) * cells, tiles_, s_.inputs, true, x + s_.InPlane(n, 0),
           memory.tiles);
    one_(kPoints, cells, kCells, 1, InputDft(), {memory.tiles, cells}, 0, spectra.Points());
    return spectra;
  }

  Spectra GradientSpectra(const float* dy, int n, int first, int count,
                          const Buffers& memory) const {
    const Spectra spectra{memory.outputs, count, tiles_.count};
    const int cells = count * tiles_.count;
    Launch(CutTiles, int64_t(tile_outputs()) * cells, tiles_, count, false,
           dy + s_.OutPlane(n, 0, first), memory.tiles);
    one_(kPoints, cells, tile_outputs(), 1, OutputDft(), {memory.tiles, cells}, 0,
         spectra.Points());
    return spectra;
  }

  Spectra WeightSpectra(const float* w, int first, int count, const Buffers& memory) const {
    const Spectra spectra{memory.weights, count, s_.inputs};
    const Matrices<const float> filters{w + first * s_.inputs * s_.taps(), s_.taps()};
    one_(kPoints, count * s_.inputs, s_.taps(), 1, WeightDft(), filters.Transposed(), 0,
         spectra.Points());
    return spectra;
  }

  // c = a * b + beta * c, where either factor may be its conjugate transpose.
  void Multiply(Spectra a, bool a_is_adjoint, Spectra b, bool b_is_adjoint, float beta,
                Spectra c) const {
    const int depth = a_is_adjoint ? a.rows : a.cols;
    const float a_sign = a_is_adjoint ? -1 : 1, b_sign = b_is_adjoint ? -1 : 1;
    const auto add = [&](float sign, int of_a, int of_b, float kept, int of_c) {
      each_(c.rows, c.cols, depth, sign, a.Part(of_a, a_is_adjoint), b.Part(of_b, b_is_adjoint),
            kept, c.Part(of_c));
    };
    add(1, 0, 0, beta, 0);
    add(-a_sign * b_sign, 1, 1, 1, 0);
    add(b_sign, 0, 1, beta, 1);
    add(a_sign, 1, 0, 1, 1);
  }

  Products<float> one_, each_;
  Tiles tiles_;
  int run_;  // of outputs
};

}  // namespace

std::unique_ptr<ConvKernel<float>> FftConv(const ConvShape& s, Precision precision,
                                           int64_t budget_values) {
  for (const Window& w : {s.rows, s.cols}) {
    const bool fits = w.kernel >= kShortest && w.kernel <= kLongest && w.est <= 1 << 12;
    if (!fits || w.stride > 1 || s.groups > 1) return nullptr;
  }
  const TiledAxis rows(s.rows), cols(s.cols);
  const int64_t tiles = RoundUp(int64_t(rows.tiles) * cols.tiles, kAligned);
  // The inputs' spectra, the outputs' and the tiles each get a third of a budget.
  const int64_t most_channels = budget_values / 3 / kPoints / tiles;
  const int64_t most_outputs = std::min(most_channels, budget_values / kPoints / s.inputs);
  if (s.inputs > most_channels || most_outputs < 1) return nullptr;
  const int64_t even_share = DivideUp(s.outputs, DivideUp(s.outputs, most_outputs));
  const int run = std::min({RoundUp(even_share, kAligned), most_outputs, int64_t(s.outputs)});
  return std::make_unique<Fft>(s, precision, Tiles{rows, cols, int(tiles)}, run);
}

}  // namespace caffe::kernels::gpu
