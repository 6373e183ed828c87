#include "caffe/kernels/band_weights.hpp"

namespace caffe::kernels {
namespace {

constexpr int kCachedPacks = 4096;  // half of a small second cache
constexpr int kTermsAtOnce = 8;     // whose steps in between stay in the first cache
constexpr int64_t kRun = kTermsAtOnce * kPack;

}  // namespace

int BandWeights::MostTerms(const Tiling& tiling) {
  return RoundUp(kCachedPacks / tiling.band_points, kPack);
}

int64_t BandWeights::Size(const Tiling& tiling) {
  const TileSize rows = tiling.rows.full.size;
  return tiling.band_points * (MostTerms(tiling) + 1) * kPack +
         2 * (rows.kernel + rows.lines) * kRun;
}

BandWeights::BandWeights(const Tiling& tiling, int band, float* memory)
    : tiling_(tiling),
      down_(tiling.rows.full.weight),
      across_(tiling.cols.full.weight),
      band_(band),
      panel_((MostTerms(tiling) + 1) * kPack),
      panels_(memory),
      half_done_(panels_ + tiling.band_points * panel_),
      quads_(half_done_ + 2 * down_.cells() * kRun) {}

// Half done, the weights are laid out as column line x term x row of taps.
void BandWeights::Make(const float* filters, int terms) const {
  const Isa isa = tiling_.isa;
  const int64_t height = down_.cells(), width = across_.cells();
  for (int first = 0; first < terms; first += kTermsAtOnce, filters += height * width * kRun) {
    Mix(isa, across_.matrix().Rows(2 * band_, 2), {filters, kPack, width * kPack},
        {half_done_, height * kRun}, height * kTermsAtOnce, false);
    if (!tiling_.fft) {
      for (int line : {0, 1}) {
        down_.Forward(isa, {half_done_ + line * height * kRun, kPack, height * kPack},
                      {At(line * down_.lines()) + first * kPack, panel_}, kTermsAtOnce);
      }
      continue;
    }
    down_.Forward(isa, {half_done_, kPack, height * kPack}, {quads_, 2 * kRun}, 2 * kTermsAtOnce);
    for (int pair = 0; pair < down_.lines() / 2; ++pair) {
      QuadTransform(Role::kWeight, pair, band_)
          .Forward(isa, {quads_ + 4 * pair * kRun, kRun},
                   {At(pair * kQuadPoints) + first * kPack, panel_}, kTermsAtOnce);
    }
  }
}

void BandWeights::TakeBack(float* filters, int terms) const {
  const Isa isa = tiling_.isa;
  const int64_t height = down_.cells(), width = across_.cells();
  for (int first = 0; first < terms; first += kTermsAtOnce, filters += height * width * kRun) {
    if (tiling_.fft) {
      for (int pair = 0; pair < down_.lines() / 2; ++pair) {
        QuadTransform(Role::kWeight, pair, band_)
            .Backward(isa, {At(pair * kQuadPoints) + first * kPack, panel_},
                      {quads_ + 4 * pair * kRun, kRun}, kTermsAtOnce);
      }
      down_.Backward(isa, {quads_, 2 * kRun}, {half_done_, kPack, height * kPack},
                     2 * kTermsAtOnce);
    } else {
      for (int line : {0, 1}) {
        down_.Backward(isa, {At(line * down_.lines()) + first * kPack, panel_},
                       {half_done_ + line * height * kRun, kPack, height * kPack}, kTermsAtOnce);
      }
    }
    Mix(isa, across_.transposed().Cols(2 * band_, 2), {half_done_, height * kRun},
        {filters, kPack, width * kPack}, height * kTermsAtOnce, band_ > 0);
  }
}

}  // namespace caffe::kernels
