#!/usr/bin/env bash
# From a clone to a checked result. Options go to 'ecaffe demo'.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
setup_fastest
ecaffe demo "$@"
echo
echo "To have these commands in your shell: source $venv/bin/activate"
