"""Runs a net that predicts every pixel on an image of any size, a tile at a time.

A tile is read with a margin of the net's receptive field, and starts on a multiple of its total
stride, so that every position is computed from the same pixels as in one pass over the whole image.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

from ecaffe.geometry import Axis, Blob, Framing, Size
from ecaffe.tasks.model import Region


def _spans(length: int, whole: int, tile: int, axis: Axis, frame: Framing) -> Iterator[tuple[slice, slice, slice]]:
    for start in range(0, length, tile):
        stop = min(start + tile, length)
        first = max(min(math.floor(start + axis.first), whole - frame.least, start), 0) // axis.period * axis.period
        # Whole periods before the frame's end, so that every stride divides a tile as it does the frame.
        spare = max(whole - math.ceil(stop + axis.last), 0) if stop < length else 0
        last = whole - min(spare, max(whole - first - frame.least, 0)) // axis.period * axis.period
        yield slice(first, last), slice(start - first, stop - first), slice(start, stop)


def tiles(
    size: Size, whole: Size, tile: int, output: Blob, frames: Sequence[Framing]
) -> Iterator[tuple[Region, Region, Region]]:
    """For each tile: the pixels of the frame, of size `whole`, to read; the part of their output to keep; its place."""
    spans = (_spans(size[i], whole[i], tile, output.axes[i], frames[i]) for i in (0, 1))
    for rows, cols in itertools.product(*spans):
        yield (rows[0], cols[0]), (rows[1], cols[1]), (rows[2], cols[2])
