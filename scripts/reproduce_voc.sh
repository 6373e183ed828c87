#!/usr/bin/env bash
# The paper's chain of segmentation nets, on any segmentation set. Run with --help for the options.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
setup_fastest
exec ecaffe reproduce voc --prototxt "$root/prototxt/voc" "$@"
