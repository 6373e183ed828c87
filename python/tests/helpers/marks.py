"""Marks for single cases of a parametrized test."""

import pytest


def slow_if(is_slow, cases):
    """Mark the cases for which `is_slow` holds. A case is one value, or a tuple of them."""
    tuples = [case if isinstance(case, tuple) else (case,) for case in cases]
    return [pytest.param(*case, marks=[pytest.mark.slow] if is_slow(*case) else []) for case in tuples]
