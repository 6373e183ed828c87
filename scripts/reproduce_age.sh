#!/usr/bin/env bash
# The paper's apparent age on ChaLearn 2015. Run with --help for the options.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
setup_fastest
exec ecaffe reproduce age --prototxt "$root/prototxt/age" "$@"
