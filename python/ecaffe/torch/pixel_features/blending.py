"""Makes each point of a grid a weighted mean of the positions near it, as small matrix products.

The points are cut into square tiles. All points of a tile draw on one window of positions, so a tile is a matrix of
points x window positions, times the window's values.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch

from ecaffe.torch.phases.symbols import example

_MOST_VALUES = 2**23  # in any one temporary tensor
Kernel = Callable[[torch.Tensor], torch.Tensor]  # distances in positions -> weights


@dataclass(frozen=True)
class Tiling:
    """One axis."""

    points: torch.Tensor  # tiles x points of a tile: their indices, with the last repeated to fill the last tile
    positions: torch.Tensor  # tiles x positions of a window: their indices, likewise kept inside
    weights: torch.Tensor  # tiles x points x positions: zero for a position outside the map
    point_count: int
    position_count: int

    def part(self, tiles: slice) -> "Tiling":
        return Tiling(
            self.points[tiles], self.positions[tiles], self.weights[tiles], self.point_count, self.position_count
        )


@dataclass(frozen=True)
class Spacing:
    """Point i lies at `first + i * spacing`, counted in positions from the first position's centre."""

    points: int
    positions: int
    first: float = 0
    spacing: float = 1

    def tiling(self, tile: int, reach: int, kernel: Kernel, device: torch.device) -> Tiling:
        """The kernel must be zero at `reach` positions and beyond."""
        tiles = (self.points + tile - 1) // tile
        numbers = torch.arange(tiles, device=device)[:, None] * tile + torch.arange(tile, device=device)
        points = numbers.clamp(max=self.points - 1)
        exact = torch.float32 if device.type == "mps" else torch.float64
        places = (self.first + points.to(exact) * self.spacing).clamp(0, self.positions - 1)
        is_on_positions = self.spacing == 1 and self.first == 0
        width = math.ceil((tile - 1) * self.spacing) + 2 * reach - is_on_positions
        positions = places[:, :1].floor().long() - (reach - 1) + torch.arange(width, device=device)
        inside = positions.clamp(0, self.positions - 1)
        weights = kernel((places[:, :, None] - positions[:, None]).abs()) * (positions == inside)[:, None]
        return Tiling(points, inside, weights, self.points, self.positions)


def _flat(rows: torch.Tensor, cols: torch.Tensor, width: int) -> torch.Tensor:
    """tiles x indices into a flattened map, from those of each axis."""
    return (rows[:, None, :, None] * width + cols[None, :, None, :]).flatten(2).flatten(0, 1)


def _gathered(values: torch.Tensor, indices: torch.Tensor) -> torch.Tensor:
    """batch x positions x channels -> batch x tiles x indices x channels"""
    return values.index_select(1, indices.flatten()).unflatten(1, indices.shape)


@dataclass(frozen=True)
class Likeness:
    """A position counts for floor + exp(-|its colour - the point's|^2), times its weight by distance."""

    points: torch.Tensor  # batch x points x channels
    positions: torch.Tensor
    floor: float


def leading(values: torch.Tensor, axis: int, count: int) -> torch.Tensor:
    """A view would tie a captured graph to whether anything is cut off."""
    if isinstance(count, torch.SymInt):
        return values.index_select(axis, torch.arange(count, device=values.device))
    return values.narrow(axis, 0, count)


class Blend:
    """The weights of some rows of tiles."""

    def __init__(self, rows: Tiling, cols: Tiling, likeness: Likeness | None, dtype: torch.dtype) -> None:
        self._positions = _flat(rows.positions, cols.positions, cols.position_count)
        self._tiles = rows.points.shape[0], cols.points.shape[0]
        self._tile = rows.points.shape[1], cols.points.shape[1]
        self._width = cols.point_count
        exact = torch.promote_types(dtype, torch.float32)
        down, across = rows.weights.to(exact), cols.weights.to(exact)
        # row tile, column tile, row point, column point, row position, column position
        weights = down[:, None, :, None, :, None] * across[None, :, None, :, None, :]
        weights = weights.flatten(4).flatten(2, 3).flatten(0, 1)
        if likeness:
            own = _gathered(likeness.points, _flat(rows.points, cols.points, cols.point_count))
            theirs = _gathered(likeness.positions, self._positions)
            channels = zip(own.unbind(-1), theirs.unbind(-1))
            unlike: torch.Tensor = sum((mine[..., None] - other[..., None, :]).square() for mine, other in channels)
            weights = weights * (torch.exp(-unlike.clamp(max=60)) + likeness.floor)  # tiny numbers are slow
        self._weights = (weights / weights.sum(-1, keepdim=True)).to(dtype)

    def __call__(self, values: torch.Tensor) -> torch.Tensor:
        """batch x positions x channels -> batch x rows x columns x channels; the last tile's rows are all there."""
        tiles = self._weights @ _gathered(values, self._positions)
        grid = tiles.unflatten(2, self._tile).unflatten(1, self._tiles).transpose(2, 3)
        return leading(grid.flatten(3, 4).flatten(1, 2), 2, self._width)


def bands(rows: Tiling, cols: Tiling, values: torch.Tensor) -> Iterator[Tiling]:
    """The rows of tiles, in parts whose temporary tensors stay small. A captured graph has one part."""
    if torch.compiler.is_compiling():
        yield rows
        return
    batch, _, channels = map(example, values.shape)
    points = rows.points.shape[1] * cols.points.shape[1]
    positions = rows.positions.shape[1] * cols.positions.shape[1]
    per_row = batch * len(cols.points) * max(points * positions, points * channels, positions * channels)
    count = max(_MOST_VALUES // max(per_row, 1), 1)
    for first in range(0, len(rows.points), count):
        yield rows.part(slice(first, first + count))
