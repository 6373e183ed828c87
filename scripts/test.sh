#!/usr/bin/env bash
# Builds what is needed and runs the tests. --all adds our slow tests and the rest of Caffe's C++ suite.
# Other options go to pytest.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
cpp_tests=core
if [[ ${1:-} == --all ]]; then
  cpp_tests=all
  export PYTEST_ADDOPTS="${PYTEST_ADDOPTS:-} --slow"
  shift
fi
setup test,lint "$cpp_tests" graphviz
run_tests "build/cp*" "$@"
