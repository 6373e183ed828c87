// A mobile net's block in one pass: a 1x1 layer that expands, a depthwise layer, and a 1x1 layer
// that projects. Either 1x1 layer may be missing. The wide maps between them are never whole: each
// thread keeps the few rows that its next row of output needs, and they stay in its cache.
#ifndef CAFFE_KERNELS_BLOCK_HPP_
#define CAFFE_KERNELS_BLOCK_HPP_

#include <vector>

#include "caffe/kernels/conv.hpp"

namespace caffe::kernels {

// A 1x1 layer, with its weights packed for one instruction set.
struct RowProduct {
  RowProduct(Isa isa, int outputs, int inputs, const float* w, const float* bias,
             Activation activation);

  int outputs, inputs;
  std::vector<float> packed, bias;  // filled up with zeros to whole slivers of outputs
  Activation activation;
};

struct MobileBlock {
  const RowProduct* expand;  // or null
  ConvShape depthwise;
  const float* filters;
  Finish<float> finish;       // the depthwise layer's, with no residual
  const RowProduct* project;  // or null
  const float* residual;      // for `project`, or null
};

bool CanFuse(const ConvShape& depthwise);
// Short rows would not pay for reading all the weights, nor few for the rows that threads share.
bool PaysToFuse(const ConvShape& depthwise);

void PredictBlock(Isa isa, const MobileBlock& block, const float* x, float* y);

// Squeeze and excitation needs the whole map, and so cuts a block in two. This is the second half:
// the 1x1 layer reads cell (i, j) of each plane times its gate[i mod rows, j mod cols].
struct GatedProjection {
  int batch, height, width;
  const float* gates;
  int gate_rows, gate_cols;
  const RowProduct* project;
  const float* residual;  // or null
};

bool PaysToGate(int width, int gate_cols);

void PredictGated(Isa isa, const GatedProjection& gated, const float* x, float* y);

}  // namespace caffe::kernels

#endif  // CAFFE_KERNELS_BLOCK_HPP_
