"""Runs a net that predicts every pixel on a picture of any size, a tile at a time.

A tile is read with a margin of the net's receptive field, and starts on a multiple of its total
stride, so that every cell is computed from the same pixels as in one pass over the whole picture.
"""

import itertools
import math
from collections.abc import Iterator

from ecaffe.graph.geometry import Axis, Blob, Size

Region = tuple[slice, slice]


def _spans(length: int, tile: int, axis: Axis) -> Iterator[tuple[slice, slice, slice]]:
    for start in range(0, length, tile):
        stop = min(start + tile, length)
        first = max(math.floor(start + axis.first) // axis.period * axis.period, 0)
        last = min(math.ceil(stop + axis.last), length)
        yield slice(first, last), slice(start - first, stop - first), slice(start, stop)


def tiles(size: Size, tile: int, output: Blob) -> Iterator[tuple[Region, Region, Region]]:
    """For each tile: the pixels to read, the part of their output to keep, and its place in the picture."""
    for rows, cols in itertools.product(*(_spans(length, tile, axis) for length, axis in zip(size, output.axes))):
        yield (rows[0], cols[0]), (rows[1], cols[1]), (rows[2], cols[2])
