// Winograd and FFT convolution. In the transformed domain each point is one matrix product:
//   Y[point] (tiles x outputs) = X[point] (tiles x inputs) * W[point]^T
// and the gradients are the other two products of those three matrices. The phases of an eConv
// are simply more tiles. Chosen for stride 1 when there are enough channels to pay for transforms.
// The transforms write the layouts that the products read; BLAS would pack both operands again.
#include "caffe/kernels/band_weights.hpp"

namespace caffe::kernels {
namespace {

// More weights are sorted on their way into the cache, which takes little longer than reading a
// sorted copy.
constexpr int64_t kMostPrepared = 1 << 23;
// Outputs whose spectrum is held at once.
constexpr int kFftChunk = 128, kWinogradChunk = 256;
constexpr int kLargeFilter = 25;  // taps
constexpr int kFewTiles = 32;

// Weights as a matrix of filters, from the channels that are summed over to those that result.
struct Filters {
  const float* data;
  int results;
  int64_t result_stride;
  int terms;
  int64_t term_stride;
};

class Tiled : public ConvKernel<float> {
 public:
  Tiled(const ConvShape& shape, TileSize rows, TileSize cols)
      : s_(shape),
        tiling_(shape, rows, cols),
        chunk_(std::min<int>(shape.outputs, tiling_.fft ? kFftChunk : kWinogradChunk)),
        at_once_(PacksAtOnce(tiling_.isa)),
        stage_points_(BandWeights::StagePoints(tiling_)),
        filter_(shape.taps() * kPack) {}

  std::string name() const override {
    return (tiling_.fft ? "fft " : "winograd ") + std::to_string(tiling_.rows.full.size.outputs) +
           "x" + std::to_string(tiling_.cols.full.size.outputs);
  }

  void Forward(const float* x, const float* w, const float* bias, float* y) const override {
    Predict(x, w, nullptr, {bias}, y);
  }

  Preparation preparation() const override {
    if (s_.group_weights() > kMostPrepared) return {};
    return {"sorted", SortedBefore(s_.groups, 0)};
  }

  void Prepare(const float* w, float* prepared) const override {
    for (int g = 0; g < s_.groups; ++g) {
      Sort(ForwardFilters(w, g, 0, s_.outputs), prepared + SortedBefore(g, 0));
    }
  }

  void Predict(const float* x, const float* w, const float* prepared, Finish<float> finish,
               float* y) const override {
    const Spectrum in = InSpectrum(), out = OutSpectrum();
    ForEachBlock([&](int g, const Block& block) {
      tiling_.Load(block, {x + s_.InPlane(0, g), s_.inputs, Role::kInput}, in);
      ForEachChunk([&](int first, int count) {
        const float* sorted = prepared ? prepared + SortedBefore(g, first) : nullptr;
        Multiply({block, in, out, false}, ForwardFilters(w, g, first, count), sorted);
        const int64_t plane = s_.OutPlane(0, g, first);
        tiling_.Store(block, out, {y + plane, count, Role::kOutput},
                      finish.From(g * s_.outputs + first, plane));
      });
    });
  }

  void BackwardData(const float* dy, const float* w, float* dx) const override {
    ForEachElement(s_.InPlane(s_.batch, 0), [=](int64_t i) { dx[i] = 0; });
    const Spectrum in = InSpectrum(), out = OutSpectrum();
    ForEachBlock([&](int g, const Block& block) {
      ForEachChunk([&](int first, int count) {
        tiling_.Load(block, {dy + s_.OutPlane(0, g, first), count, Role::kOutput}, out);
        const Filters filters{w + FirstWeight(g, first), s_.inputs, s_.taps(), count,
                              s_.inputs * s_.taps()};
        Multiply({block, out, in, first > 0}, filters, nullptr);
      });
      tiling_.Store(block, in, {dx + s_.InPlane(0, g), s_.inputs, Role::kInput}, {});
    });
  }

  void BackwardWeights(const float* x, const float* dy, float* dw) const override {
    const Spectrum in = InSpectrum(), out = OutSpectrum();
    ForEachBlock([&](int g, const Block& block) {
      tiling_.Load(block, {x + s_.InPlane(0, g), s_.inputs, Role::kInput}, in);
      ForEachChunk([&](int first, int count) {
        tiling_.Load(block, {dy + s_.OutPlane(0, g, first), count, Role::kOutput}, out);
        AddWeightGradient(block, in, out, count, dw + FirstWeight(g, first));
      });
    });
  }

 private:
  Spectrum InSpectrum() const {
    return {Slot::kInput, tiling_.bands * tiling_.band_points, tiling_.most_tiles, s_.inputs};
  }
  Spectrum OutSpectrum() const {
    return {Slot::kOutput, tiling_.bands * tiling_.band_points, tiling_.most_tiles, chunk_};
  }
  int64_t FirstWeight(int group, int output) const {
    return (int64_t(group) * s_.outputs + output) * s_.inputs * s_.taps();
  }

  template <typename Visit>
  void ForEachBlock(Visit visit) const {
    for (int g = 0; g < s_.groups; ++g) {
      for (const Block& block : tiling_.blocks) visit(g, block);
    }
  }

  template <typename Visit>
  void ForEachChunk(Visit visit) const {
    for (int first = 0; first < s_.outputs; first += chunk_) {
      visit(first, std::min(chunk_, s_.outputs - first));
    }
  }

  Filters ForwardFilters(const float* w, int group, int first, int count) const {
    return {w + FirstWeight(group, first), count, s_.inputs * s_.taps(), s_.inputs, s_.taps()};
  }
  int64_t SortedBefore(int group, int output) const {
    return (group * RoundUp(s_.outputs, kPack) + output) * s_.taps() * RoundUp(s_.inputs, kPack);
  }

  // Lays a run of one pack's filters out as term x tap x lane, with zeros for what they lack.
  void SortPack(Filters filters, int pack, Range run, float* out) const {
    const int lanes = std::min(kPack, filters.results - pack * kPack);
    const int terms = std::min(run.end, filters.terms) - run.begin;
    const int at_once = filters.term_stride == s_.taps() ? kPack : 1;
    const float* in =
        filters.data + pack * kPack * filters.result_stride + run.begin * filters.term_stride;
    std::fill(out + (lanes < kPack ? 0 : terms * filter_), out + run.size() * filter_, 0.f);
    for (int term = 0; term < terms; term += at_once) {
      Transpose(tiling_.isa, lanes, std::min(at_once, terms - term) * s_.taps(),
                in + term * filters.term_stride, filters.result_stride, out + term * filter_,
                kPack);
    }
  }

  // All of the filters, pack after pack.
  void Sort(Filters filters, float* sorted) const {
    const Range all{0, int(RoundUp(filters.terms, kPack))};
    const int64_t size = all.size() * filter_;
    ForEach(DivideUp(filters.results, kPack), size,
            [&](int64_t pack, int) { SortPack(filters, pack, all, sorted + pack * size); });
  }

  // Calls visit(point within the band, first tile, slice) with some terms, and one of `parts`
  // shares of the tiles, at each point of a band.
  template <typename Visit>
  void ForEachSlice(const Block& block, const Spectrum& spectrum, int band, Range terms, int part,
                    int parts, Visit visit) const {
    const auto tiles_at = [&](int i) {
      const Range all = tiling_.TilesAt(block, band * tiling_.band_points + i);
      return Range{all.begin + all.size() * part / parts,
                   all.begin + all.size() * (part + 1) / parts};
    };
    Range tiles = tiles_at(0);
    for (int i = 0, point = band * tiling_.band_points; i < tiling_.band_points; ++i, ++point) {
      const bool is_last = i + 1 == tiling_.band_points;
      const Range next = is_last ? tiles : tiles_at(i + 1);
      visit(i, tiles.begin,
            Slice{spectrum.At(point, terms.begin, tiles.begin), tiles.size(), terms.size(),
                  spectrum.pack_stride, spectrum.At(point + !is_last, terms.begin, next.begin)});
      tiles = next;
    }
  }

  // Runs of whole packs, as few as may be and of nearly one length.
  std::vector<Range> RunsOfTerms(int terms, int longest) const {
    const int packs = DivideUp(terms, kPack);
    const int count = DivideUp(packs * kPack, longest);
    std::vector<Range> runs;
    for (int i = 0; i < count; ++i) {
      runs.push_back({packs * i / count * kPack, packs * (i + 1) / count * kPack});
    }
    return runs;
  }

  // The packs of these channels, as the products take them: singly if there are too few to give
  // each thread a whole set, when a set makes so many `items` of work.
  std::vector<Range> SetsOfPacks(int channels, int items) const {
    const int packs = DivideUp(channels, kPack), whole = packs / at_once_;
    const int wide = whole * items >= Threads() ? whole * at_once_ : 0;
    std::vector<Range> sets;
    for (int first = 0; first < packs; first = sets.back().end) {
      sets.push_back({first, first + (first < wide ? at_once_ : 1)});
    }
    return sets;
  }

  // to[point] = from[point] * W[point], which is added to it if `accumulate`.
  struct Operands {
    const Block& block;
    const Spectrum &from, &to;
    bool accumulate;
  };

  // The products of one band, for some packs of results, a run of terms and one of `parts` shares
  // of the tiles. `sorted` has that run of each pack's filters.
  void MultiplyBand(const Operands& x, int band, Range packs, Range run, Packs<const float> sorted,
                    int part, int parts, float* scratch) const {
    const int64_t per_pack = BandWeights::Size(tiling_);
    const auto weights = [&](int i) {
      return BandWeights(tiling_, band, run.size(), scratch + i * per_pack);
    };
    for (int i = 0; i < packs.size(); ++i) weights(i).Begin(sorted.At(0, i));
    ForEachSlice(x.block, x.from, band, run, part, parts, [&](int i, int tile, const Slice& slice) {
      const int stage = i / stage_points_, place = i % stage_points_;
      for (int pack = 0; place == 0 && pack < packs.size(); ++pack) weights(pack).Make(stage);
      float* results = x.to.At(band * tiling_.band_points + i, packs.begin * kPack, tile);
      SumOverChannels(tiling_.isa, slice, packs.size(), {weights(0).At(place), kPack, per_pack},
                      {results, kPack, x.to.pack_stride}, x.accumulate || run.begin > 0);
    });
  }

  // Band by band: a band's results stay in cache, and the sorted filters are read for each band.
  void MultiplyByBands(const Operands& x, Filters filters, const float* sorted) const {
    const std::vector<Range> runs = RunsOfTerms(filters.terms, BandWeights::MostTerms(tiling_));
    const std::vector<Range> sets = SetsOfPacks(filters.results, tiling_.bands);
    const int64_t terms = runs.back().end;
    if (!sorted) {
      float* memory = Workspace<float>(Slot::kWeights, sets.back().end * terms * filter_);
      Sort(filters, memory);
      sorted = memory;
    }
    const int64_t per_thread = BandWeights::Size(tiling_) * at_once_;
    float* scratch = Workspace<float>(Slot::kPerThread, per_thread * Threads());
    const int parts = DivideUp(Threads(), tiling_.bands * sets.size());
    const int64_t cost = terms * tiling_.band_points * x.block.tiles * kPack / parts;
    ForEach(tiling_.bands * sets.size() * parts, cost, [&](int64_t item, int thread) {
      const int part = item % parts, band = item / parts / sets.size();
      const Range packs = sets[item / parts % sets.size()];
      for (Range run : runs) {
        const float* first = sorted + (packs.begin * terms + run.begin) * filter_;
        MultiplyBand(x, band, packs, run, {first, filter_, terms * filter_}, part, parts,
                     scratch + thread * per_thread);
      }
    });
  }

  // Run by run: a few terms' filters are sorted into the cache, and serve every band from there.
  void MultiplyByRuns(const Operands& x, Filters filters, const std::vector<Range>& sets) const {
    const int most_terms = BandWeights::MostTermsOfFilters(tiling_);
    const std::vector<Range> runs = RunsOfTerms(filters.terms, most_terms);
    const int64_t per_pack = most_terms * filter_;
    const int64_t per_thread = BandWeights::Size(tiling_) * at_once_;
    float* memory = Workspace<float>(Slot::kWeights, per_pack * at_once_ * Threads());
    float* scratch = Workspace<float>(Slot::kPerThread, per_thread * Threads());
    ForEach(sets.size(), filters.terms * filter_, [&](int64_t item, int thread) {
      const Range packs = sets[item];
      float* sorted = memory + thread * per_pack * at_once_;
      for (Range run : runs) {
        for (int i = 0; i < packs.size(); ++i) {
          SortPack(filters, packs.begin + i, run, sorted + i * per_pack);
        }
        for (int band = 0; band < tiling_.bands; ++band) {
          MultiplyBand(x, band, packs, run, {sorted, filter_, per_pack}, 0, 1,
                       scratch + thread * per_thread);
        }
      }
    });
  }

  // With large filters and few tiles, reading the filters again for each band would take longer
  // than the products. `sorted` may be null.
  void Multiply(const Operands& x, Filters filters, const float* sorted) const {
    if (!sorted && s_.taps() >= kLargeFilter && x.block.tiles <= kFewTiles) {
      const std::vector<Range> sets = SetsOfPacks(filters.results, 1);
      if (sets.size() % Threads() == 0) return MultiplyByRuns(x, filters, sets);
    }
    MultiplyByBands(x, filters, sorted);
  }

  // dW[point] = dY[point]^T * X[point], taken back to taps band by band.
  void AddWeightGradient(const Block& block, const Spectrum& in, const Spectrum& out, int count,
                         float* dw) const {
    const std::vector<Range> runs = RunsOfTerms(s_.inputs, BandWeights::MostTerms(tiling_));
    const std::vector<Range> sets = SetsOfPacks(count, runs.size());
    const int64_t terms = runs.back().end, per_pack = BandWeights::Size(tiling_);
    const int64_t per_thread = per_pack * at_once_;
    float* sorted = Workspace<float>(Slot::kWeights, sets.back().end * terms * filter_);
    float* scratch = Workspace<float>(Slot::kPerThread, per_thread * Threads());
    const int64_t cost = int64_t(runs[0].size()) * tiling_.band_points * block.tiles * kPack;
    for (int band = 0; band < tiling_.bands; ++band) {
      ForEach(runs.size() * sets.size(), cost, [&](int64_t item, int thread) {
        const Range run = runs[item / sets.size()], packs = sets[item % sets.size()];
        const auto weights = [&](int i) {
          return BandWeights(tiling_, band, run.size(),
                             scratch + thread * per_thread + i * per_pack);
        };
        ForEachSlice(block, in, band, run, 0, 1, [&](int i, int tile, const Slice& slice) {
          const int stage = i / stage_points_, place = i % stage_points_;
          const float* results = out.At(band * tiling_.band_points + i, packs.begin * kPack, tile);
          SumOverTiles(tiling_.isa, slice, packs.size(), {results, kPack, out.pack_stride},
                       {weights(0).At(place), kPack, per_pack});
          if (place + 1 < stage_points_) return;
          for (int pack = 0; pack < packs.size(); ++pack) weights(pack).TakeBack(stage);
        });
        for (int pack = packs.begin; pack < packs.end; ++pack) {
          float* filters = sorted + (pack * terms + run.begin) * filter_;
          weights(pack - packs.begin).End(filters);
          if (band + 1 < tiling_.bands) continue;
          Transpose(tiling_.isa, (std::min(run.end, s_.inputs) - run.begin) * s_.taps(),
                    std::min(kPack, count - pack * kPack), filters, kPack,
                    dw + FirstWeight(0, pack * kPack) + run.begin * s_.taps(),
                    s_.inputs * s_.taps(), true);
        }
      });
    }
  }

  ConvShape s_;
  Tiling tiling_;
  int chunk_;    // outputs handled together
  int at_once_;  // packs of them in one product
  int stage_points_;
  int64_t filter_;  // floats in a pack of filters
};

}  // namespace

std::unique_ptr<ConvKernel<float>> TiledConv(const ConvShape& shape, TileSize rows, TileSize cols) {
  return std::make_unique<Tiled>(shape, rows, cols);
}

}  // namespace caffe::kernels
