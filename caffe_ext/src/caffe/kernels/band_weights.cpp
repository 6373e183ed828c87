#include "caffe/kernels/band_weights.hpp"

namespace caffe::kernels {
namespace {

// About half of the second cache, which is at least twice as large where register tiles are wide.
constexpr int kCachedPacks = 4096, kCachedWidePacks = 10240;
constexpr int kTermsAtOnce = kPack;  // whose steps in between stay in the first cache
constexpr int64_t kRun = kTermsAtOnce * kPack;

int PacksOfATerm(const Tiling& tiling) {
  return BandWeights::StagePoints(tiling) + 2 * tiling.rows.full.size.kernel;
}

// For each of the packs of results that one product takes.
int CachedPacks(const Tiling& tiling) {
  const int at_once = PacksAtOnce(tiling.isa);
  return (at_once > 1 ? kCachedWidePacks : kCachedPacks) / at_once;
}

}  // namespace

int BandWeights::StagePoints(const Tiling& tiling) {
  return tiling.fft ? kQuadPoints : tiling.rows.full.size.lines;
}

int BandWeights::MostTerms(const Tiling& tiling) {
  return RoundUp(DivideUp(CachedPacks(tiling), PacksOfATerm(tiling)), kPack);
}

int BandWeights::MostTermsOfFilters(const Tiling& tiling) {
  const int taps = tiling.rows.full.size.kernel * tiling.cols.full.size.kernel;
  return std::clamp(CachedPacks(tiling) / taps / kPack * kPack, kPack, MostTerms(tiling));
}

int64_t BandWeights::Size(const Tiling& tiling) {
  return (PacksOfATerm(tiling) * (MostTerms(tiling) + 1) | 1) * kPack + 4 * kRun;
}

BandWeights::BandWeights(const Tiling& tiling, int band, int terms, float* memory)
    : tiling_(tiling),
      down_(tiling.rows.full.weight),
      across_(tiling.cols.full.weight),
      band_(band),
      terms_(terms),
      panel_((terms + 1) * kPack),
      panels_(memory),
      quad_(panels_ + StagePoints(tiling) * panel_),
      half_done_(quad_ + 4 * kRun) {}

// Half done, each kTermsAtOnce terms are laid out as column line x term x row of taps.
void BandWeights::Begin(const float* filters) const {
  const int64_t height = down_.cells(), width = across_.cells();
  for (int first = 0; first < terms_; first += kTermsAtOnce, filters += height * width * kRun) {
    Mix(tiling_.isa, across_.matrix().Rows(2 * band_, 2), {filters, kPack, width * kPack},
        {HalfDone(first), height * kRun}, height * kTermsAtOnce, false);
  }
}

void BandWeights::Make(int stage) const {
  const Isa isa = tiling_.isa;
  const int64_t height = down_.cells();
  for (int first = 0; first < terms_; first += kTermsAtOnce) {
    const Packs<float> points{At(0) + first * kPack, panel_};
    if (!tiling_.fft) {
      down_.Forward(isa, {HalfDone(first) + stage * height * kRun, kPack, height * kPack}, points,
                    kTermsAtOnce);
      continue;
    }
    Mix(isa, down_.matrix().Rows(2 * stage, 2), {HalfDone(first), kPack, height * kPack},
        {quad_, 2 * kRun}, 2 * kTermsAtOnce, false);
    QuadTransform(Role::kWeight, stage, band_).Forward(isa, {quad_, kRun}, points, kTermsAtOnce);
  }
}

void BandWeights::TakeBack(int stage) const {
  const Isa isa = tiling_.isa;
  const int64_t height = down_.cells();
  for (int first = 0; first < terms_; first += kTermsAtOnce) {
    const Packs<const float> points{At(0) + first * kPack, panel_};
    if (!tiling_.fft) {
      down_.Backward(isa, points, {HalfDone(first) + stage * height * kRun, kPack, height * kPack},
                     kTermsAtOnce);
      continue;
    }
    QuadTransform(Role::kWeight, stage, band_).Backward(isa, points, {quad_, kRun}, kTermsAtOnce);
    Mix(isa, down_.transposed().Cols(2 * stage, 2), {quad_, 2 * kRun},
        {HalfDone(first), kPack, height * kPack}, 2 * kTermsAtOnce, stage > 0);
  }
}

void BandWeights::End(float* filters) const {
  const int64_t height = down_.cells(), width = across_.cells();
  for (int first = 0; first < terms_; first += kTermsAtOnce, filters += height * width * kRun) {
    Mix(tiling_.isa, across_.transposed().Cols(2 * band_, 2), {HalfDone(first), height * kRun},
        {filters, kPack, width * kPack}, height * kTermsAtOnce, band_ > 0);
  }
}

}  // namespace caffe::kernels
