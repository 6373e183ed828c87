#include "caffe/kernels/activation.hpp"

#include "caffe/kernels/threads.hpp"

namespace caffe::kernels {
namespace {

// Calls run(kind) with the kind as a constant.
template <int kKind = Activation::kGeluTanh, typename Run>
void WithKind(Activation::Kind kind, Run run) {
  if (kind == kKind)
    return run(std::integral_constant<Activation::Kind, Activation::Kind(kKind)>());
  if constexpr (kKind > 0) WithKind<kKind - 1>(kind, run);
}

}  // namespace

// Not inlined: each vectorised caller would get a copy for every function.
template <typename T>
__attribute__((noinline)) void ActivateRun(Isa isa, Activation activation, int64_t count,
                                           const T* x, T shift, const T* residual, T* y) {
  Vectorised(isa, [=](auto) {
    WithKind(activation.kind, [=](auto kind) {
      if (residual) {
#pragma omp simd
        for (int64_t i = 0; i < count; ++i)
          y[i] = activation.Value<T>(kind, x[i] + shift + residual[i]);
      } else {
#pragma omp simd
        for (int64_t i = 0; i < count; ++i) y[i] = activation.Value<T>(kind, x[i] + shift);
      }
    });
  });
}

template <typename T>
void Activate(Activation activation, int64_t count, const T* x, T* y) {
  const Isa isa = ChosenInstructionSet().isa;
  ForEachRange(count, 1, [=](int64_t begin, int64_t end, int) {
    ActivateRun<T>(isa, activation, end - begin, x + begin, 0, nullptr, y + begin);
  });
}

template <typename T>
void ActivateBackward(Activation activation, int64_t count, const T* x, const T* dy, T* dx) {
  const Isa isa = ChosenInstructionSet().isa;
  ForEachRange(count, 1, [=](int64_t begin, int64_t end, int) {
    Vectorised(isa, [=](auto) {
      WithKind(activation.kind, [=](auto kind) {
#pragma omp simd
        for (int64_t i = begin; i < end; ++i) dx[i] = dy[i] * activation.Slope<T>(kind, x[i]);
      });
    });
  });
}

#define INSTANTIATE(T)                                                            \
  template void ActivateRun(Isa, Activation, int64_t, const T*, T, const T*, T*); \
  template void Activate(Activation, int64_t, const T*, T*);                      \
  template void ActivateBackward(Activation, int64_t, const T*, const T*, T*)
INSTANTIATE(float);
INSTANTIATE(double);

}  // namespace caffe::kernels
