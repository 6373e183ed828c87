#!/usr/bin/env bash
# On a machine with a GPU: builds, runs every test, benchmarks against PyTorch, and writes it all to gpu-report.txt.
set -uo pipefail
cd "$(dirname "$0")/.." || exit
failed=0
step() {
  printf '\n==== %s\n' "$*"
  "$@" || { echo "FAILED with $?" && failed=1; }
}
exec > >(tee gpu-report.txt) 2>&1
step git describe --always --dirty
step nvidia-smi
step scripts/build_cuda.sh
step .venv-cuda/bin/ecaffe doctor --device cuda
step .venv-cuda/bin/ecaffe bench --device cuda --profile
echo "Wrote gpu-report.txt. Please send it to us, whatever it says."
exit "$failed"
