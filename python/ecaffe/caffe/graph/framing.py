"""The input sizes at which a net scores every pixel, and the margins that an unpadded net needs."""

import math

from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob, Framing, Size


def _scores_at(net: NetFile, size: Size) -> Blob | None:
    placed = graph.place(graph.variants(net)[0], size)
    return None if placed.stop or not placed.outputs[-1].axes else placed.outputs[-1]


def _framing(net: NetFile, axis: int, size: Size, scores: Blob) -> Framing:
    def lost_at(length: int) -> int | None:
        found = _scores_at(net, (length, size[1]) if axis == 0 else (size[0], length))
        return length - found.size[axis] if found else None

    length = size[axis]
    period = scores.axes[axis].period
    period = math.lcm(period, net.sizes.period[axis] or 1) if net.sizes else period
    lost = length - scores.size[axis]
    before = min(max(round(scores.axes[axis].center), 0), max(lost, 0))
    if lost_at(length + period) != lost or lost < 0:
        if net.sizes and lost >= 0 and not net.sizes.period[axis]:
            return Framing(before, lost - before, least=length)  # smaller images can still be mirrored out
        return Framing()  # no rule holds, so the net's own errors are the best there is
    if all(lost_at(length + more) == lost for more in {1, period // 2 + 1, period - 1}):
        period = 1
    # The least size that fits, by bisection over the number of periods below the known one.
    fits = 0
    fails = (length - 1) // period + 1
    while fails - fits > 1:
        middle = (fits + fails) // 2
        fits, fails = (middle, fails) if lost_at(length - middle * period) == lost else (fits, middle)
    return Framing(before, lost - before, length - fits * period, period)


def framings(net: NetFile) -> tuple[Framing, Framing]:
    """For rows and for columns."""
    placed = graph.resolve(net)
    scores = placed.outputs[-1]
    if not scores.axes or any(axis.step != 1 for axis in scores.axes):
        raise EcaffeError(f"{net.source}: the net must take one image and score each pixel. Give it an FCN head.")
    rows = _framing(net, 0, placed.size, scores)
    is_square = scores.axes[0] == scores.axes[1] and all(node.windows[:1] == node.windows[1:] for node in placed.nodes)
    is_square = is_square and (not net.sizes or net.sizes.period[0] == net.sizes.period[1])
    return rows, rows if is_square else _framing(net, 1, placed.size, scores)
