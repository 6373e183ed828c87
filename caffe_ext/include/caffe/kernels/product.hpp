// A matrix product whose left operand is packed once, and whose result is finished as it is
// written. Large ones use Strassen's seven products of halves in place of eight; the sums of blocks
// are made while packing, so they need no memory of their own.
#ifndef CAFFE_KERNELS_PRODUCT_HPP_
#define CAFFE_KERNELS_PRODUCT_HPP_

#include <functional>
#include <vector>

#include "caffe/kernels/conv.hpp"

namespace caffe::kernels {

class Product {
 public:
  // For a of m x k, halved `levels` times.
  Product(int m, int k, int levels) : Product(m, k, levels, false) {}
  // Both operands are rounded as they are packed. Strassen's sums would lose more digits.
  static Product InBfloat16(int m, int k) { return {m, k, 0, true}; }

  // The levels that pay for their additions.
  static int LevelsFor(int m, int n, int k);

  int64_t packed_size() const { return int64_t(steps_.size()) * slivers_ * rows_ * depth_; }
  void Pack(const float* a, float* packed) const;

  // Gives the first of some columns of b, most_columns() at most. It may make them just then, in
  // memory of that thread.
  using Columns = std::function<const float*(Range columns, int thread)>;
  int most_columns() const;

  // c (m x n) = a * b (k x n), finished. The residual has c's row stride.
  void Multiply(const float* packed, int n, const Columns& b, int64_t ldb, Finish<float> finish,
                float* c, int64_t ldc) const;

 private:
  struct Term {
    int row, col;  // of a block
    float sign;
    bool first = false, last = false;  // among those that write to its block of c
  };
  // The sum of some blocks of a, times that of some of b, is added to some of c.
  struct Step {
    std::vector<Term> a, b, c;
  };
  struct Share;

  Product(int m, int k, int levels, bool paired);
  static std::vector<Step> Steps(int levels);
  int Deeper() const;  // how many times as deep as usual a panel is
  template <typename Set>
  void PackColumns(const Share& share, const Step& step, Range depth) const;
  void PackPairs(const float* a, int sliver, Range depth, float* out) const;
  template <typename Set>
  void PackPairedColumns(const Share& share, Range depth) const;
  template <bool kPaired>
  void MultiplyPanel(const Share& share, const Step& step, const float* a, Range slivers,
                     Range depth) const;
  template <typename Set, bool kPaired>
  void MultiplySliver(const Share& share, const Step& step, const float* a, int sliver,
                      Range depth) const;
  template <typename Set>
  void Prefetch(const Share& share, const Step& step, int sliver, int col) const;
  template <typename Set>
  void WriteTile(const Share& share, const typename Set::Vector* sums, int top, int left,
                 Range depth) const;
  void Write(const Share& share, const Term& to, int sliver, Range depth) const;

  Isa isa_;
  bool paired_;  // in bfloat16, where depth is counted in pairs
  int m_, k_, parts_;
  int rows_, cols_;      // of the register tile
  int slivers_, depth_;  // of one block of a: runs of rows_ rows, and columns
  int depth_at_once_;
  std::vector<Step> steps_;
};

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_PRODUCT_HPP_
