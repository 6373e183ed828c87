"""Compares the layers behind an upsampler that the dense net replaces.

There the two nets rightly differ. So the original takes the dense net's values on its own positions, and each later
layer is judged on equal input: all over if the two maps end at the same positions, and else away from their borders.
"""

import math

from ecaffe.caffe.graph.node import Node, upsamples
from ecaffe.geometry import Blob, Lattice

Positions = list[slice]  # rows and columns


def shared_positions(blob: Blob, twin: Blob, margins: tuple[int, int] = (0, 0)) -> tuple[Positions, Positions] | None:
    """The original's positions that the dense blob has too, less the margins; and their places in it."""
    own = []
    dense = []
    for axis, dense_axis, margin in zip(blob.axes, twin.axes, margins):
        lattice = Lattice.between(axis, dense_axis)
        if not lattice.is_whole:
            return None
        first = max(math.ceil(-lattice.offset / lattice.est), margin)
        last = min(math.floor((dense_axis.size - 1 - lattice.offset) / lattice.est), axis.size - 1 - margin)
        if last < first:
            return None
        own.append(slice(first, last + 1))
        dense.append(slice(lattice.position(first), lattice.position(last) + 1, int(lattice.est)))
    return (own, dense) if len(blob.axes) == len(twin.axes) else None


def _doubtful_positions(blob: Blob, twin: Blob, axis: int) -> int | None:
    """How many of the original's positions, at either end, the dense blob lacks. None if the two end alike."""
    lattice = Lattice.between(blob.axes[axis], twin.axes[axis])
    size = blob.size[axis]
    dense_size = twin.size[axis]
    first, last = math.ceil(-lattice.offset / lattice.est), math.floor((dense_size - 1 - lattice.offset) / lattice.est)
    return None if (first, last) == (0, size - 1) else max(first, size - 1 - last, 0)


def margins_of(node: Node, inputs: list[tuple[Blob, Blob]]) -> tuple[int, int] | None:
    """Return how many of the output's positions at each border cannot be compared; None for all of them."""
    margins = []
    for axis in (0, 1):
        doubts = [_doubtful_positions(blob, twin, axis) for blob, twin in inputs if blob.axes and twin.axes]
        lacking = max((positions for positions in doubts if positions is not None), default=None)
        if lacking is None:
            margins.append(0)
        elif node.whole_map or node.type == "GroupNorm":
            return None
        else:
            window = node.windows[axis] if node.windows else None
            growth = abs(node.tops[0].size[axis] - node.input.size[axis]) * (node.type in ("Pad", "EdgePad"))
            reach = lacking + growth + (window.span + window.pad + window.stride if window else 0)
            margins.append(reach * window.stride if window and upsamples(node.type) else reach)
    return margins[0], margins[1]
