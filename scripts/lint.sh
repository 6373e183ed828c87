#!/usr/bin/env bash
# Checks our own files; run scripts/test.sh first, which installs the linters.
set -euo pipefail
# shellcheck source=scripts/setup.sh
source "$(dirname "$0")/setup.sh"
cd "$root"
export PATH=$root/.venv/bin:$PATH
ruff check .
ruff format --check --quiet .
mypy
find caffe_ext -regextype posix-extended -regex '.*\.([ch]pp|h|cuh?)' -print0 | xargs -0 clang-format --dry-run --Werror
shellcheck -x scripts/*.sh docker/*.sh .ci/run
hadolint docker/Dockerfile
mkdocs build --strict
