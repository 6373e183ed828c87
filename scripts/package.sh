#!/usr/bin/env bash
# Builds the sdist and, from it, a wheel that needs no system package, into dist/. PYTHON names the interpreter.
# With --cuda the wheel has the GPU code, and needs cuBLAS and cuRAND on the library path.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
# shellcheck source=scripts/cuda_toolkit.sh
source "$root/scripts/cuda_toolkit.sh"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
venv=$scratch/tools
make_venv
pip install -q build auditwheel patchelf wheel
export ECAFFE_CUDA=off
if [[ ${1:-} == --cuda ]]; then
  ECAFFE_CUDA=on
  complete_cuda_toolkit "$root/build/cuda-toolkit"
  fetch_cudnn "$root/build/cudnn-$(cuda_major)" # the wheel is built in another environment
fi
cd "$scratch"
python -m build --outdir built "$root"
auditwheel repair --wheel-dir repaired --exclude 'libcublas*' --exclude 'libcurand*' built/*.whl

# The libraries that now travel in the wheel take their notices along.
wheel unpack --dest unpacked repaired/*.whl
tree=$(echo unpacked/*)
for library in "$tree"/ecaffe.libs/*; do
  original=$(basename "$library" | sed -E 's/-[0-9a-f]{8}\././')
  package=$(dpkg-query -S "*/$original" | sed -n '1s/[:,].*//p') || continue
  cp "/usr/share/doc/$package/copyright" "$tree/caffe/licenses/$package.txt"
done
mkdir -p "$root/dist"
wheel pack --dest-dir "$root/dist" "$tree"
cp built/*.tar.gz "$root/dist"
ls "$root"/dist/*
