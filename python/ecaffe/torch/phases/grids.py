"""Tells a map's stride from its size, where reshapes and attention have hidden the way there."""

import copy
from dataclasses import dataclass, field
from fractions import Fraction
from operator import truediv

Pair = tuple[int, int]  # rows, columns
Pixel = tuple[float, float]
Steps = tuple[Fraction, Fraction]

_POWERS_OF_TWO = (1, 2, 4, 8, 16, 32, 64)


@dataclass(frozen=True)
class Grid:
    """The positions of one of the original's maps."""

    size: Pair
    step: Steps  # pixels from one position to the next
    first: Pixel = field(default=(0, 0), compare=False)  # the centre of the first position's window
    lean: Pixel = field(default=(0, 0), compare=False)  # how far past it the kernels' weights are centred

    def __hash__(self) -> int:
        return hash(self.size)  # a fraction's hash is slow, and few grids of a pass share a size

    @property
    def positions(self) -> int:
        return self.size[0] * self.size[1]

    @property
    def stride(self) -> Pair:
        """The step in whole pixels; 1 for a map that is finer than the image."""
        return max(int(self.step[0]), 1), max(int(self.step[1]), 1)

    def scaled(self, size: Pair, factors: tuple[int | Fraction, int | Fraction]) -> "Grid":
        """Return the grid whose positions each stand for a block of so many of these, and lie in its middle."""
        step = (self.step[0] * factors[0], self.step[1] * factors[1])
        rows, cols = (first + float(new - old) / 2 for first, old, new in zip(self.first, self.step, step))
        return Grid(size, step, (rows, cols), self.lean)

    def moved_from(self, before: "Grid", offsets: Pixel, leans: Pixel = (0, 0)) -> "Grid":
        """Return this grid with its first position so many positions past that of the grid `before`."""
        first = [pixel + float(step) * offset for pixel, step, offset in zip(before.first, before.step, offsets)]
        lean = [pixel + float(step) * offset for pixel, step, offset in zip(before.lean, before.step, leans)]
        return Grid(self.size, self.step, (first[0], first[1]), (lean[0], lean[1]))


def _shrinks_to(large: int, small: int, factor: int) -> bool:
    return small in (large // factor, -(-large // factor))


def _factors(old: int, new: int) -> list[Fraction]:
    """The strides that take `old` positions to `new` ones; those below 1 upsample."""
    if max(old, new) % min(old, new) == 0:
        return [Fraction(old, new)]
    if new < old:
        return [Fraction(factor) for factor in _POWERS_OF_TWO if _shrinks_to(old, new, factor)]
    return [Fraction(1, factor) for factor in _POWERS_OF_TWO if _shrinks_to(new, old, factor)]


class Atlas:
    """The grids that one pass has met."""

    def __init__(self, image: Grid, stride: Pair | None) -> None:
        self._grids = {image: image}  # of equal grids, the value is the latest
        self._stride = stride  # the module's total, if its user has told it
        self.leading_tokens = 0  # class and register tokens before the map's
        self.extra_tokens = 0  # those, and any after it
        self.has_guessed = False  # whether some tensor was taken for a map by its size alone
        self._bins: set[Pair] = set()

    def add(self, grid: Grid) -> Grid:
        self._grids[grid] = grid
        return grid

    def copy(self) -> "Atlas":
        """One in which a guess leaves no trace."""
        other = copy.copy(self)
        other._grids = dict(self._grids)
        return other

    def note_bins(self, size: Pair) -> None:
        """Adaptive pooling gave this size, which therefore shows no stride."""
        if not self.known_map(size, None):
            self._bins.add(size)

    def coarsest(self) -> Pair:
        steps = [grid.step for grid in self._grids if grid.size not in self._bins]
        return int(max(step[0] for step in steps)), int(max(step[1] for step in steps))

    def token_counts(self) -> set[int]:
        return {grid.positions + extra for grid in self._grids for extra in (0, self.extra_tokens)}

    def lengths(self) -> set[int]:
        """Of every axis that runs over the positions of a known grid."""
        return self.token_counts() | {length for grid in self._grids for length in grid.size}

    def _known(self, latest: Grid | None) -> list[Grid]:
        return [*filter(None, [latest]), *reversed(self._grids.values())]

    def known_map(self, size: Pair, latest: Grid | None) -> Grid | None:
        return next((grid for grid in self._known(latest) if grid.size == size), None)

    def of_map(self, size: Pair, latest: Grid | None) -> Grid | None:
        """The grid of this size: a known one, or the `latest` after a stride that leaves no doubt."""
        self.has_guessed = True
        if known := self.known_map(size, latest):
            return known
        if latest is None or min(size) < 1:
            return None
        rows, cols = map(_factors, latest.size, size)
        factors = [(factor, factor) for factor in rows if factor in cols]
        factors = factors or [(row, col) for row in rows for col in cols]
        grids = [latest.scaled(size, pair) for pair in factors]
        if self._stride and len(grids) != 1:
            told = Grid(size, (Fraction(self._stride[0]), Fraction(self._stride[1])))
            image = next(iter(self._grids)).size
            fits = all(n / 2 - 1 < positions < n + 2 for positions, n in zip(size, map(truediv, image, self._stride)))
            return self.add(told) if fits else None
        return self.add(grids[0]) if len(grids) == 1 else None

    def of_tokens(self, count: int, latest: Grid | None) -> Grid | None:
        """The grid that has this many tokens: a known one, or the `latest` after merging blocks of positions."""
        self.has_guessed = True
        counts = (count, count - self.extra_tokens)
        if known := next((grid for grid in self._known(latest) if grid.positions in counts), None):
            return known
        if latest is None:
            return None
        height, width = latest.size
        for factor in _POWERS_OF_TWO[1:5]:
            for size in ((-(-height // factor), -(-width // factor)), (height // factor, width // factor)):
                # One token is more likely a class token than a map.
                if size[0] * size[1] in counts and (factor == 2 or min(size) > 1) and min(size) > 0:
                    return self.add(latest.scaled(size, (factor, factor)))
        return None

    def of_scores(self, latest: Grid | None) -> Grid | None:
        """Scores have no size to go by."""
        return Grid((1, 1), (Fraction(self._stride[0]), Fraction(self._stride[1]))) if self._stride else latest
