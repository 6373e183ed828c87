"""The tests that only `scripts/test.sh --all` runs. Each has a quicker one of its kind that always runs."""

import os

import pytest


def skip_if_slow(is_slow=True):
    if is_slow and not os.environ.get("ECAFFE_SLOW_TESTS"):
        pytest.skip("slow; ECAFFE_SLOW_TESTS=1 runs it")
