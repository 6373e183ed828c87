#!/usr/bin/env bash
# The paper's localization on CUB-200-2011. Run with --help for the options.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
setup_fastest
exec ecaffe reproduce cub --prototxt "$root/prototxt/cub" "$@"
