#!/usr/bin/env bash
# Runs the kernels' sweep under AddressSanitizer and UBSan, in a build folder of its own.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
setup ""
cmake -S "$root" -B "$root/build/sanitized/tree" -G Ninja -DCMAKE_BUILD_TYPE=Release -DECAFFE_TESTS=core \
  -DPython_EXECUTABLE="$root/.venv/bin/python" -Dpybind11_DIR="$(pybind11-config --cmakedir)"
cmake --build "$root/build/sanitized/tree" --target sanitized_tests
exec "$root/build/sanitized/tree/sanitized_tests"
