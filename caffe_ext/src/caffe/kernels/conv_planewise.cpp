// Depthwise convolution, one filter to a plane, for strides up to 2. A plane is copied once into a
// zero border, with even and odd columns apart where they are strided. Every tap is then a fixed
// offset, and whole vectors of sums stay in registers over all taps.
#include <vector>

#include "caffe/kernels/conv.hpp"
#include "caffe/kernels/threads.hpp"
#include "caffe/kernels/workspace.hpp"

namespace caffe::kernels {
namespace {

constexpr int kVectorsAtOnce = 8;  // enough sums in flight to hide their latency
constexpr int kSlack = 16;         // floats that a last vector may read past its row

// The cells that the windows read, padding included.
int64_t Reach(const Window& w) { return w.Input(w.out - 1, w.kernel - 1) + w.pad + 1; }

// The window that takes dy, with zeros between its cells, to dx. Its taps are in reverse order.
Window Reversed(const Window& w) {
  return {(w.out - 1) * w.stride + 1, w.in, w.kernel, 1, (w.kernel - 1) * w.est - w.pad, w.est};
}

// A plane that will be needed next. It is fetched bit by bit, while another is summed.
struct Ahead {
  const float *next, *end;

  INLINE void Fetch(int count) {
    for (int i = 0; i < count && next < end; i += 16, next += 16) __builtin_prefetch(next, 0, 2);
  }
};

// Where a plane lies in its border.
struct Frame {
  explicit Frame(const Windows& windows)
      : rows(windows.rows),
        cols(windows.cols),
        phase_length(RoundUp(DivideUp(Reach(cols), cols.stride), 8)),
        length(phase_length * cols.stride),
        size(RoundUp(length * Reach(rows) + 2 * kSlack, 16)) {
    for (int64_t tap = 0; tap < windows.taps(); ++tap) {
      const int64_t col = tap % cols.kernel * cols.est;
      offsets.push_back(tap / cols.kernel * rows.est * length + Place(col));
    }
  }

  int64_t Place(int64_t col) const { return col % cols.stride * phase_length + col / cols.stride; }

  // Copies a plane whose cells lie `spread` apart. The border is never written, so it stays zero.
  INLINE void Fill(const float* plane, int height, int width, int row_spread, int col_spread,
                   float* frame) const {
    const Range kept_rows = Inside(rows.pad, row_spread, height, Reach(rows));
    const Range kept = Inside(cols.pad, col_spread, width, Reach(cols));
    for (int64_t i = kept_rows.begin; i < kept_rows.end; ++i) {
      const float* in = plane + i * width;
      float* line = frame + (rows.pad + i * row_spread) * length;
      if (cols.stride == 2) {
        for (int first = kept.begin; first < std::min(kept.begin + 2, kept.end); ++first) {
          float* out = line + Place(cols.pad + first);
          const int count = (kept.end - first + 1) / 2;
#pragma omp simd
          for (int j = 0; j < count; ++j) out[j] = in[first + 2 * int64_t(j)];
        }
      } else if (col_spread == 1) {
#pragma omp simd
        for (int64_t j = kept.begin; j < kept.end; ++j) line[cols.pad + j] = in[j];
      } else {
        for (int64_t j = kept.begin; j < kept.end; ++j) line[cols.pad + j * col_spread] = in[j];
      }
    }
  }

  // Sets rows.out x cols.out sums, and may write kSlack floats past them.
  template <typename Set>
  INLINE void Correlate(const float* frame, const float* w, int w_step, float* sums, Ahead source,
                        Ahead target) const {
    const int across = DivideUp(cols.out, Set::kLanes), taps = offsets.size();
    int row = 0, col = 0;
    while (row < rows.out) {
      source.Fetch(kVectorsAtOnce * Set::kLanes * rows.stride * cols.stride);
      target.Fetch(kVectorsAtOnce * Set::kLanes);
      const float* in[kVectorsAtOnce];
      float* out[kVectorsAtOnce];
      typename Set::Vector totals[kVectorsAtOnce];
#pragma GCC unroll 8
      for (int v = 0; v < kVectorsAtOnce; ++v) {
        const bool inside = row < rows.out;
        in[v] = inside ? frame + row * rows.stride * length + col * Set::kLanes : frame;
        out[v] = sums + int64_t(row) * cols.out + col * Set::kLanes;
        totals[v] = typename Set::Vector{};
        if (inside && ++col == across) col = 0, ++row;
      }
      for (int tap = 0; tap < taps; ++tap) {
#pragma GCC unroll 8
        for (int v = 0; v < kVectorsAtOnce; ++v) {
          totals[v] += w[tap * w_step] *
                       *reinterpret_cast<const typename Set::Vector*>(in[v] + offsets[tap]);
        }
      }
#pragma GCC unroll 8
      for (int v = 0; v < kVectorsAtOnce; ++v) {  // in order: each mends the one before it
        *reinterpret_cast<typename Set::Vector*>(out[v]) = totals[v];
      }
    }
  }

  // The sum of dy times the cells under one tap.
  template <typename Set>
  INLINE float Dot(const float* cells, const float* dy) const {
    using Vector = typename Set::Vector;
    constexpr int kLanes = Set::kLanes;
    const int width = cols.out;
    Vector totals[4] = {};
    float total = 0;
    for (int i = 0; i < rows.out; ++i, cells += rows.stride * length, dy += width) {
      const auto add_product = [&](int j, int v) {
        totals[v] +=
            *reinterpret_cast<const Vector*>(cells + j) * *reinterpret_cast<const Vector*>(dy + j);
      };
      int j = 0;
      for (; j + 4 * kLanes <= width; j += 4 * kLanes) {
        for (int v = 0; v < 4; ++v) add_product(j + v * kLanes, v);
      }
      for (; j + kLanes <= width; j += kLanes) add_product(j, 0);
      float rest = 0;
      for (; j < width; ++j) rest += cells[j] * dy[j];
      total += rest;
    }
    const Vector lanes = totals[0] + totals[1] + totals[2] + totals[3];
    for (int lane = 0; lane < kLanes; ++lane) total += lanes[lane];
    return total;
  }

  Window rows, cols;
  int64_t phase_length, length, size;
  std::vector<int64_t> offsets;
};

class Planewise : public ConvKernel<float> {
 public:
  explicit Planewise(const ConvShape& shape) : s_(shape), isa_(ChosenInstructionSet().isa) {}
  std::string name() const override { return "vector depthwise"; }

  void Forward(const float* x, const float* w, const float* bias, float* y) const override {
    Predict(x, w, nullptr, {bias}, y);
  }

  void Predict(const float* x, const float* w, const float*, Finish<float> finish,
               float* y) const override {
    const Frame frame(s_);
    ForEachPlane(frame, [&](auto set, int n, int g, float* framed, float* sums) {
      frame.Fill(x + s_.InPlane(n, g), s_.rows.in, s_.cols.in, 1, 1, framed);
      frame.Correlate<decltype(set)>(framed, w + g * s_.taps(), 1, sums,
                                     After(x, n, g, s_.in_area()),
                                     {y + s_.OutPlane(n, g), y + s_.OutPlane(n, g + 1)});
      finish.Apply(isa_, g, s_.OutPlane(n, g), s_.out_area(), sums, y + s_.OutPlane(n, g));
    });
  }

  bool predicts_in_place() const override { return s_.in_area() == s_.out_area(); }

  void BackwardData(const float* dy, const float* w, float* dx) const override {
    const Frame frame({Reversed(s_.rows), Reversed(s_.cols)});
    ForEachPlane(frame, [&](auto set, int n, int g, float* framed, float* sums) {
      frame.Fill(dy + s_.OutPlane(n, g), s_.rows.out, s_.cols.out, s_.rows.stride, s_.cols.stride,
                 framed);
      frame.Correlate<decltype(set)>(framed, w + (g + 1) * s_.taps() - 1, -1, sums,
                                     After(dy, n, g, s_.out_area()),
                                     {dx + s_.InPlane(n, g), dx + s_.InPlane(n, g + 1)});
      std::copy_n(sums, s_.in_area(), dx + s_.InPlane(n, g));
    });
  }

  void BackwardWeights(const float* x, const float* dy, float* dw) const override {
    const Frame frame(s_);
    ForEachPlane(frame, [&](auto set, int n, int g, float* framed, float*) {
      frame.Fill(x + s_.InPlane(n, g), s_.rows.in, s_.cols.in, 1, 1, framed);
      for (int tap = 0; tap < s_.taps(); ++tap) {
        dw[g * s_.taps() + tap] +=
            frame.Dot<decltype(set)>(framed + frame.offsets[tap], dy + s_.OutPlane(n, g));
      }
    });
  }

 private:
  // The plane that ForEachPlane visits after this one.
  Ahead After(const float* maps, int n, int g, int64_t area) const {
    const int64_t plane =
        n + 1 < s_.batch ? int64_t(n + 1) * s_.groups + g : std::min(g + 1, s_.groups - 1);
    return {maps + plane * area, maps + (plane + 1) * area};
  }

  // Each thread takes whole groups.
  template <typename Visit>
  void ForEachPlane(const Frame& frame, Visit visit) const {
    const int64_t sums = int64_t(frame.rows.out) * frame.cols.out;
    const int64_t per_thread = frame.size + RoundUp(sums + kSlack, 16);
    float* scratch = Workspace<float>(Slot::kPerThread, per_thread * Threads());
    std::vector<char> cleared(Threads());
    ForEach(s_.groups, s_.batch * sums, [&](int g, int thread) {
      float* framed = scratch + thread * per_thread;
      if (!cleared[thread]) {
        std::fill_n(framed, frame.size, 0.f);
        cleared[thread] = true;
      }
      Vectorised(isa_, [&](auto set) {
        for (int n = 0; n < s_.batch; ++n) visit(set, n, g, framed, framed + frame.size);
      });
    });
  }

  ConvShape s_;
  Isa isa_;
};

}  // namespace

std::unique_ptr<ConvKernel<float>> PlanewiseConv(const ConvShape& s) {
  const bool short_strides = s.rows.stride <= 2 && s.cols.stride <= 2;
  const bool mostly_border = 1.0 * Reach(s.rows) * Reach(s.cols) > 32.0 * s.in_area() + 4096;
  if (s.inputs != 1 || s.outputs != 1 || !short_strides || mostly_border) return nullptr;
  return std::make_unique<Planewise>(s);
}

}  // namespace caffe::kernels
