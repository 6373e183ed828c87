// The 2-D DFT of a real tile of 14 x 14 values, computed by one thread in its registers.
#ifndef CAFFE_KERNELS_TILE_DFT_CUH_
#define CAFFE_KERNELS_TILE_DFT_CUH_

#include "caffe/common.hpp"

namespace caffe::kernels::gpu {

constexpr int kTileSide = 14;
// The spectrum of a real tile is symmetric, so only these of its columns are kept.
constexpr int kSpectrumWidth = kTileSide / 2 + 1;
constexpr int kFrequencies = kTileSide * kSpectrumWidth;

struct Complex {
  float real = 0, imag = 0;

  __device__ void AddProduct(Complex a, Complex b) {
    real += a.real * b.real;
    real -= a.imag * b.imag;
    imag += a.real * b.imag;
    imag += a.imag * b.real;
  }
};

// exp(sign * 2 pi i * step * k / 14) for each k.
struct Roots {
  __device__ Roots(float sign, int step) {
    Complex root;
    sincospif(sign * 2 * step / kTileSide, &root.imag, &root.real);
    at[0] = {1, 0};
#pragma unroll
    for (int k = 1; k <= kTileSide / 2; ++k) {
      at[k].AddProduct(at[k - 1], root);
      at[kTileSide - k] = {at[k].real, -at[k].imag};
    }
  }

  Complex at[kTileSide];
};

// The top left corner of a tile that is zero elsewhere. The loops over it are unrolled, which is
// what keeps it in registers.
template <int kSide>
struct Patch {
  // Calls visit(row, col, value) for each value.
  template <typename Visit>
  __device__ void ForEach(Visit visit) {
#pragma unroll
    for (int i = 0; i < kSide; ++i) {
#pragma unroll
      for (int j = 0; j < kSide; ++j) visit(i, j, at[i][j]);
    }
  }

  // Calls store(frequency, value) for each frequency.
  template <typename Store>
  __device__ void Transform(Store store) {
    const Roots down(-1, 1);
#pragma unroll 1
    for (int v = 0; v < kSpectrumWidth; ++v) {
      const Roots across(-1, v);
      Complex rows[kSide];
      ForEach([&](int i, int j, float value) {
        rows[i].real += value * across.at[j].real;
        rows[i].imag += value * across.at[j].imag;
      });
#pragma unroll
      for (int u = 0; u < kTileSide; ++u) {
        Complex sum;
#pragma unroll
        for (int i = 0; i < kSide; ++i) sum.AddProduct(rows[i], down.at[u * i % kTileSide]);
        store(v * kTileSide + u, sum);
      }
    }
  }

  // Adds the corner of the tile whose spectrum is load(frequency).
  template <typename Load>
  __device__ void AddInverse(Load load) {
    const Roots down(1, 1);
#pragma unroll 1
    for (int v = 0; v < kSpectrumWidth; ++v) {
      Complex rows[kSide];
#pragma unroll
      for (int u = 0; u < kTileSide; ++u) {
        const Complex value = load(v * kTileSide + u);
#pragma unroll
        for (int i = 0; i < kSide; ++i) rows[i].AddProduct(value, down.at[u * i % kTileSide]);
      }
      const bool has_mirror_image = v > 0 && v < kTileSide / 2;
      const float scale = (has_mirror_image ? 2.f : 1.f) / (kTileSide * kTileSide);
      const Roots across(1, v);
      ForEach([&](int i, int j, float& value) {
        value += (scale * rows[i].real) * across.at[j].real;
        value -= (scale * rows[i].imag) * across.at[j].imag;
      });
    }
  }

  float at[kSide][kSide] = {};
};

}  // namespace caffe::kernels::gpu

#endif  // CAFFE_KERNELS_TILE_DFT_CUH_
