#pragma once

#include <random>

#include "cuda_runtime.h"

using curandGenerator_t = std::mt19937*;
enum { CURAND_RNG_PSEUDO_DEFAULT };
enum curandStatus_t {
  CURAND_STATUS_SUCCESS,
  CURAND_STATUS_VERSION_MISMATCH,
  CURAND_STATUS_NOT_INITIALIZED,
  CURAND_STATUS_ALLOCATION_FAILED,
  CURAND_STATUS_TYPE_ERROR,
  CURAND_STATUS_OUT_OF_RANGE,
  CURAND_STATUS_LENGTH_NOT_MULTIPLE,
  CURAND_STATUS_DOUBLE_PRECISION_REQUIRED,
  CURAND_STATUS_LAUNCH_FAILURE,
  CURAND_STATUS_PREEXISTING_FAILURE,
  CURAND_STATUS_INITIALIZATION_FAILED,
  CURAND_STATUS_ARCH_MISMATCH,
  CURAND_STATUS_INTERNAL_ERROR,
};

inline curandStatus_t curandCreateGenerator(curandGenerator_t* generator, int) {
  *generator = new std::mt19937;
  return CURAND_STATUS_SUCCESS;
}
inline curandStatus_t curandDestroyGenerator(curandGenerator_t generator) {
  delete generator;
  return CURAND_STATUS_SUCCESS;
}
inline curandStatus_t curandSetPseudoRandomGeneratorSeed(curandGenerator_t generator, long seed) {
  generator->seed(seed);
  return CURAND_STATUS_SUCCESS;
}
inline curandStatus_t curandSetGeneratorOffset(curandGenerator_t generator, long offset) {
  generator->discard(offset);
  return CURAND_STATUS_SUCCESS;
}

namespace stand_in {

template <typename T, typename Distribution>
curandStatus_t Draw(curandGenerator_t generator, T* out, size_t count, Distribution distribution) {
  const OnDevice device;
  if (!IsOnDevice(out)) return CURAND_STATUS_LAUNCH_FAILURE;
  std::generate_n(out, count, [&] { return distribution(*generator); });
  return CURAND_STATUS_SUCCESS;
}
template <typename T>
curandStatus_t Uniform(curandGenerator_t generator, T* out, size_t count) {
  return Draw(generator, out, count, std::uniform_real_distribution<T>());
}
template <typename T>
curandStatus_t Normal(curandGenerator_t generator, T* out, size_t count, T mean, T deviation) {
  if (count % 2) return CURAND_STATUS_LENGTH_NOT_MULTIPLE;  // as cuRAND has it
  return Draw(generator, out, count, std::normal_distribution<T>(mean, deviation));
}

}  // namespace stand_in

inline curandStatus_t curandGenerate(curandGenerator_t generator, unsigned* out, size_t count) {
  return stand_in::Draw(generator, out, count, std::uniform_int_distribution<unsigned>());
}
constexpr auto curandGenerateUniform = stand_in::Uniform<float>;
constexpr auto curandGenerateUniformDouble = stand_in::Uniform<double>;
constexpr auto curandGenerateNormal = stand_in::Normal<float>;
constexpr auto curandGenerateNormalDouble = stand_in::Normal<double>;
