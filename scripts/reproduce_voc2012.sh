#!/usr/bin/env bash
# The paper's VOC 2012 tables. Run with --help for the options.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
setup_fastest
exec ecaffe reproduce voc2012 --prototxt "$root/prototxt/voc" "$@"
