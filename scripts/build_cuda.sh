#!/usr/bin/env bash
# Builds the CUDA variant into .venv-cuda/, and runs the tests with it: the GPU's too, if there is one.
# Options go to pytest. With --compile-only it just compiles our .cu files.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
# shellcheck source=scripts/cuda_toolkit.sh
source "$root/scripts/cuda_toolkit.sh"
cd "$root"
if [[ ${1:-} == --compile-only ]]; then
  setup ""
  complete_cuda_toolkit "$root/build/cuda-toolkit"
  fetch_cudnn
  configure "cuda-objects${ECAFFE_CUDA_VERSION:-}" -DECAFFE_CUDA=on -DECAFFE_CUDA_LIBRARIES="${ECAFFE_CUDA_LIBRARIES:-}" -DECAFFE_CUDA_ARCHITECTURES=80
  exec cmake --build "build/cuda-objects${ECAFFE_CUDA_VERSION:-}/tree" --target caffe_own_cuda
fi
use_cuda_variant graphviz
setup test core
ecaffe doctor
run_tests "$SKBUILD_BUILD_DIR" "$@"
