#!/usr/bin/env bash
# The paper's scene classification on Indoor-67. Run with --help for the options.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
setup_fastest
exec ecaffe reproduce indoor --prototxt "$root/prototxt/indoor" "$@"
