// Which convolution kernel runs on a GPU is measured there, for each pass and precision. A kernel
// is first held against plain float32 im2col on real shapes, so a faulty one only costs time.
#ifndef CAFFE_KERNELS_GPU_CHOICE_HPP_
#define CAFFE_KERNELS_GPU_CHOICE_HPP_

#include <map>

#include "caffe/kernels/gpu.hpp"

namespace caffe::kernels::gpu {

// Of the calling thread's convolutions.
Precision& CurrentPrecision();

// Each pass chooses when it first runs. The name lists what has been chosen so far.
std::unique_ptr<ConvKernel<float>> ChosenConv(const ConvShape& shape);

// The fastest of those that are right; null if none is. Each of the others gets a warning.
std::unique_ptr<ConvKernel<float>> FastestRightOne(const ConvShape& shape, Precision precision,
                                                   Pass pass, Kernels<float> candidates);

// The winners' names, by kinds of layer. Kernels round differently, so a run that is to be resumed
// keeps them, and sets them again.
using Winners = std::map<std::string, std::string>;
Winners GetWinners();
void SetWinners(const Winners& winners);

// How many trials all threads have run.
int64_t CountOfTrials();

}  // namespace caffe::kernels::gpu

#endif  // CAFFE_KERNELS_GPU_CHOICE_HPP_
