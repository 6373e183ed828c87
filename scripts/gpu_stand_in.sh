#!/usr/bin/env bash
# Runs GPU mode with no GPU: builds all of Caffe against caffe_ext/test/cuda_stand_in/, into build/stand-in/,
# and runs the GPU's tests there. --quick leaves out Caffe's own C++ tests.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
cd "$root"
setup test,lint core
targets=(_caffe ecaffe_tests caffe_tests) programs=""
if [[ ${1:-} == --quick ]]; then targets=(_caffe ecaffe_tests) programs="[ecaffe_tests]"; fi
tag=$(python -c 'import sys; print("cp%d%d" % sys.version_info[:2])')
configure stand-in -DECAFFE_CUDA=stand-in -DECAFFE_TESTS=core -DECAFFE_KERNELS_FROM="$(echo "$root/build/$tag"-*)"
cmake --build build/stand-in/tree --target "${targets[@]}"
cmake --install build/stand-in/tree --prefix build/stand-in/site >/dev/null
# A bare environment: the editable install's hook would send `import caffe` to the installed build.
packages=$(python -c 'import sysconfig; print(sysconfig.get_path("purelib"))')
mkdir -p build/stand-in/site/ecaffe
cp -R python/ecaffe/. build/stand-in/site/ecaffe
[[ -x build/stand-in/python/bin/python ]] || python -m venv --without-pip build/stand-in/python
export PYTHONPATH=$root/build/stand-in/site:$packages
exec build/stand-in/python/bin/python -m pytest --build-folder=build/stand-in/tree -k gpu \
  python/tests/caffe_engine/test_{devices,gpu_mode,gpu_graph}.py \
  "python/tests/caffe_engine/test_upstream.py::test_the_cpp_tests_pass_on_a_gpu$programs"
