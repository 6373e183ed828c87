"""Runs a net that predicts every pixel on a picture of any size, a tile at a time.

A tile is read with a margin of the net's receptive field, and starts on a multiple of its total
stride, so that every cell is computed from the same pixels as in one pass over the whole picture.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

from ecaffe.graph.framing import Framing
from ecaffe.graph.geometry import Axis, Blob, Size

Region = tuple[slice, slice]


def _spans(length: int, tile: int, axis: Axis, frame: Framing) -> Iterator[tuple[slice, slice, slice]]:
    whole = frame.input_for(length)
    for start in range(0, length, tile):
        stop = min(start + tile, length)
        first = max(min(math.floor(start + axis.first), whole - frame.least, start), 0) // axis.period * axis.period
        last = min(first + frame.fitting(math.ceil(stop + axis.last) - first), whole) if stop < length else whole
        yield slice(first, last), slice(start - first, stop - first), slice(start, stop)


def tiles(
    size: Size, tile: int | None, output: Blob, frames: Sequence[Framing]
) -> Iterator[tuple[Region, Region, Region]]:
    """For each tile: the pixels of the framed picture to read, the part of their output to keep, and its place."""
    spans = (_spans(n, tile or n, axis, frame) for n, axis, frame in zip(size, output.axes, frames))
    for rows, cols in itertools.product(*spans):
        yield (rows[0], cols[0]), (rows[1], cols[1]), (rows[2], cols[2])
