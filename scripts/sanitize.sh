#!/usr/bin/env bash
# Runs the kernels' sweep under AddressSanitizer and UBSan, in a build folder of its own.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
setup ""
configure sanitized -DECAFFE_TESTS=core -DECAFFE_CUDA=off
cmake --build "$root/build/sanitized/tree" --target sanitized_tests
exec "$root/build/sanitized/tree/sanitized_tests"
