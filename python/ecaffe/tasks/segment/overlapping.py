"""Tiles for a net that sees the whole image: they overlap, and each fades into the next."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ecaffe.arrays import Array, ImageArray
from ecaffe.tasks.model import Tiles

_MARGIN = 1 / 8  # of a tile, on each side that has a neighbour
APPROXIMATE_TILES = (
    "This net sees the whole image at once, so its tiles overlap and are blended. That is approximate: "
    "the result differs from the untiled one."
)


def tile_within(side: int) -> int:
    """Return the largest tile that is no longer than `side` with its margins."""
    return max(int(side / (1 + 2 * _MARGIN)), 1)


@dataclass(frozen=True)
class _Span:
    """A tile along one axis."""

    start: int
    stop: int
    before: int  # the pixels that it shares with the tile before it
    after: int

    @property
    def weights(self) -> Array:
        """In an overlap, the two tiles' weights add up to 1."""
        weights = np.ones(self.stop - self.start, np.float32)
        weights[: self.before] = (np.arange(self.before) + 0.5) / max(self.before, 1)
        weights[self.final :] = (np.arange(self.after, 0, -1) - 0.5) / max(self.after, 1)
        return weights

    @property
    def final(self) -> int:
        """How many of its pixels no later tile adds to."""
        return self.stop - self.start - self.after


def _spans(length: int, tile: int, stride: int) -> list[_Span]:
    count = math.ceil(length / tile)
    margin = int(tile * _MARGIN)
    stride = stride if stride <= margin else 1
    margin -= margin % stride
    edges = [*(index * length // count // stride * stride for index in range(count)), length]
    spans = []
    for start, stop in itertools.pairwise(edges):
        before, after = margin * (start > 0), margin * (stop < length)
        spans.append(_Span(start - before, stop + after, 2 * before, 2 * after))
    return spans


def blended_tiles(score: Callable[[ImageArray], Array], image: ImageArray, tile: int, stride: int = 1) -> Tiles:
    """Only the overlaps wait in memory: a strip beside the tile, and one across the image.

    Tiles start on multiples of the net's `stride`, so that it meets each pixel as it would in the whole image.
    """
    columns = _spans(image.shape[1], tile, stride)
    from_above: dict[_Span, Array] = {}
    for rows in _spans(image.shape[0], tile, stride):
        from_left: Array | float = 0
        for cols in columns:
            weights = np.outer(rows.weights, cols.weights)
            scores = score(image[rows.start : rows.stop, cols.start : cols.stop]) * weights
            scores[:, :, : cols.before] += from_left
            from_left = scores[:, :, cols.final :].copy()
            scores = scores[:, :, : cols.final]
            scores[:, : rows.before] += from_above.get(cols, 0)
            from_above[cols] = scores[:, rows.final :].copy()
            place = slice(rows.start, rows.start + rows.final), slice(cols.start, cols.start + cols.final)
            yield place, scores[:, : rows.final]
