#!/usr/bin/env bash
# Checks and measures ecaffe on a GPU, and writes it all to gpu-report.txt.
#   check_gpu.sh                       builds here, and runs every test and the whole benchmark
#   check_gpu.sh --pack DIR [--lean]   builds, and puts into DIR all that a machine with no network needs
#   DIR/check_gpu.sh                   runs there, with the same version of Python, in at most eight minutes
# --lean leaves out NVIDIA's libraries and sanitizer and the usual Python packages, for a machine that has them.
set -uo pipefail
here=$(cd "$(dirname "$0")" && pwd)
failed=0

step() {
  printf '\n==== %s\n' "$*"
  "$@" || { echo "FAILED with $?" && failed=1; }
}

report() {
  exec > >(tee gpu-report.txt) 2>&1
  step nvidia-smi
  "$@"
  echo "Wrote gpu-report.txt. Please send it to us, whatever it says."
  exit "$failed"
}

check_checkout() {
  step git describe --always --dirty
  step scripts/build_cuda.sh
  step .venv-cuda/bin/ecaffe doctor --device cuda
  step .venv-cuda/bin/ecaffe bench --device cuda --profile
}

# Each step has a share of the eight minutes, so that one that hangs does not cost the others.
check_pack() {
  local python=${PYTHON:-python3} nvidia rows=fcn8s-dense,fcn8s-dense-train,resnet18-dense,resnet18-dense-train
  export PYTHONPATH=$here/site PATH=$PATH:/usr/local/cuda/bin:$here/sanitizer
  nvidia=$("$python" -c 'import nvidia; print(":".join(f"{p}/{x}/lib" for p in nvidia.__path__ for x in
    ("cu13", "cublas", "curand", "cudnn")))')
  export LD_LIBRARY_PATH=$here/lib:$here/site/caffe/lib:$nvidia${LD_LIBRARY_PATH:+:$LD_LIBRARY_PATH}
  step cat version.txt
  step timeout 30 "$python" -m ecaffe doctor --device cuda
  step timeout 60 ./ecaffe_tests --gtest_filter='*GPU*:*/2.*:*/3.*'
  step timeout 180 "$python" -m ecaffe bench --device cuda --profile --only "$rows,resnet50-dense,resnet50-dense-train"
  step timeout 140 "$python" -m pytest -q -o markers=caffe tests/test_gpu_{graph,mode}.py
  step timeout 60 compute-sanitizer --error-exitcode 1 ./ecaffe_tests --gtest_filter='GPUKernelTest.*Reference*'
}

# The program looks for its libraries beside itself.
pack_sanitizer() {
  pip install -q --no-deps --upgrade --target "$1/wheel" "nvidia-cuda-sanitizer-api==13.0.*"
  cp "$1"/wheel/nvidia/cu13/{bin/compute-sanitizer,lib/*.so} "$1"
  rm -r "$1/wheel"
}

pack() {
  set -e
  local out wanted=(--no-deps protobuf pycocotools)
  mkdir -p "$1" && out=$(realpath "$1")
  # shellcheck source=scripts/setup.sh
  source "$here/setup.sh"
  use_cuda_variant
  install_build_tools
  cd "$root"
  SKBUILD_CMAKE_DEFINE=ECAFFE_TESTS=core SKBUILD_BUILD_TARGETS="_caffe;ecaffe_tests" \
    pip wheel -q --no-build-isolation --no-deps --wheel-dir "$out/wheel" .
  [[ ${2:-} == --lean ]] || wanted=(pytest hypothesis torch "$(echo "$out"/wheel/*.whl)[export]")
  pip install -q --upgrade --target "$out/site" "${wanted[@]}"
  pip install -q --upgrade --target "$out/site" pydantic
  pip install -q --upgrade --target "$out/site" --no-deps "$out"/wheel/*.whl
  rm -r "$out/wheel"
  [[ ${2:-} == --lean ]] || pack_sanitizer "$out/sanitizer"
  strip -o "$out/ecaffe_tests" "$SKBUILD_BUILD_DIR/ecaffe_tests"
  mkdir -p "$out/lib" "$out/tests"
  # The system's libraries, but for those that every Linux has and those that travel in the Python packages.
  ldd "$out/ecaffe_tests" | awk '/=> \// { print $3 }' |
    grep -vE '/(lib(c|m|dl|rt|pthread|resolv|gcc_s|stdc\+\+|z)\.so|libcu(blas|rand))|site-packages' |
    xargs cp --dereference --target-directory "$out/lib"
  cp python/tests/{conftest,helpers/{basics,nets,narrow_fcns},caffe_engine/test_gpu_{graph,mode}}.py "$out/tests"
  cp scripts/check_gpu.sh "$out"
  { git describe --always --dirty || true; python --version; } >"$out/version.txt"
  du -sh "$out"
}

if [[ ${1:-} == --pack && $# -ge 2 ]]; then
  pack "${@:2}"
elif (($#)); then
  echo "error: give no argument, or --pack DIR [--lean]." >&2
  exit 2
elif [[ -d $here/site ]]; then
  cd "$here" && report check_pack
else
  cd "$here/.." && report check_checkout
fi
