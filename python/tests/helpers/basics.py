"""Helpers that need neither engine."""

from pathlib import Path

import numpy as np


def save(text, name="net.prototxt"):
    Path(name).write_text(text)
    return name


def assert_close(got, wanted, tolerance=1e-4):
    """Within a share of the range; NaN fails."""
    got, wanted = np.asarray(got), np.asarray(wanted)
    assert got.shape == wanted.shape
    assert np.abs(got - wanted).max() <= tolerance * max(np.ptp(wanted), np.abs(wanted).max())
