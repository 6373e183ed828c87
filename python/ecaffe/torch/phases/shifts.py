"""Which shifts of the image a call computes, and how a map is shifted.

Up to the border, shifting the image by a map's *period* only moves the map's positions. So a tensor holds just the
shifts that differ modulo its period: one at first, and more after each stride.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import torch
from torch.nn import functional

from ecaffe.torch.phases.grids import Pair
from ecaffe.torch.phases.symbols import example

APART = (0, 0)  # the period of a tensor in which no shift stands for another


@cache
def common_period(*periods: Pair) -> Pair:
    return math.lcm(*(period[0] for period in periods)), math.lcm(*(period[1] for period in periods))


def axis_shifts(count: int, step: int, align: bool, unit: int = 1) -> list[int]:
    """Aligned shifts lie evenly about zero, as far as whole `unit`s allow."""
    back = (count - 1) * step // (2 * unit) * unit if align else 0
    return [index * step - back for index in range(count)]


def grid_of_shifts(counts: Pair, steps: Pair, align: bool, units: Pair = (1, 1)) -> tuple[Pair, ...]:
    rows, cols = (axis_shifts(counts[axis], steps[axis], align, units[axis]) for axis in (0, 1))
    return tuple(itertools.product(rows, cols))


@dataclass(frozen=True)
class Need:
    """The shifts that one output is made of."""

    period: Pair
    shifts: tuple[Pair, ...]

    def may_come_from(self, period: Pair) -> bool:
        """Periods only grow on the way to an output."""
        if APART in (self.period, period):
            return self.period == APART
        return self.period[0] % period[0] == 0 and self.period[1] % period[1] == 0


@cache
def _residue(shift: Pair, period: Pair, aligned: bool) -> Pair:
    below = [(length - 1) // 2 if aligned else 0 for length in period]
    rows, cols = ((shift[axis] + below[axis]) % period[axis] - below[axis] for axis in (0, 1))
    return rows, cols


class Shifts:
    """Those of one pass. A tensor holds only what the outputs that may come from it need."""

    def __init__(self, needs: Sequence[Need], aligned: bool = False) -> None:
        self.aligned = aligned
        self._needs = needs
        # Every tensor holds these, so that a branch that leads to no output, as in a hook, sees them too.
        self._always = max(needs, key=lambda need: (need.period == APART, need.period, len(need.shifts))).shifts
        self._held: dict[Pair, list[Pair]] = {}

    def residue(self, shift: Pair, period: Pair) -> Pair:
        """The shift that stands for this one in a tensor of the period."""
        return shift if period == APART else _residue(shift, period, self.aligned)

    def held(self, period: Pair) -> list[Pair]:
        if period not in self._held:
            wanted = [shift for need in self._needs if need.may_come_from(period) for shift in need.shifts]
            self._held[period] = sorted({self.residue(shift, period) for shift in (*self._always, *wanted)})
        return self._held[period]


def _moved_with_zeros(values: torch.Tensor, axes: Pair, positions: Pair) -> torch.Tensor:
    pads = [0] * (2 * values.dim())
    for axis, count in zip(axes, positions):
        size = example(values.shape[axis])
        count = max(-size, min(count, size))
        pads[-2 * axis - 2] = -count
        pads[-2 * axis - 1] = count
    return functional.pad(values, pads)


def reflected_indices(indices: torch.Tensor, size: int) -> torch.Tensor:
    """Indices outside 0..size-1, folded back in as by mirrors at both ends."""
    period = torch.full_like(indices, 2 * (size - 1)).clamp(min=1)
    within = indices % period
    return torch.minimum(within, period - within)


def _moved_with_reflection(values: torch.Tensor, axis: int, count: int) -> torch.Tensor:
    size = values.shape[axis]
    reach = abs(count)
    if count == 0:
        return values
    if isinstance(size, torch.SymInt) or size <= reach + 1:
        indices = torch.arange(size, device=values.device) + count
        return values.index_select(axis, reflected_indices(indices, size))
    if count > 0:
        parts = [values.narrow(axis, reach, size - reach), values.narrow(axis, size - reach - 1, reach).flip(axis)]
    else:
        parts = [values.narrow(axis, 1, reach).flip(axis), values.narrow(axis, 0, size - reach)]
    return torch.cat(parts, axis)


def moved(values: torch.Tensor, axes: Pair, positions: Pair, reflect: bool) -> torch.Tensor:
    """Move a map back by so many `positions`. What comes in from outside is zero, or the map's reflection."""
    if not any(positions):
        return values
    if not reflect:
        return _moved_with_zeros(values, axes, positions)
    return _moved_with_reflection(_moved_with_reflection(values, axes[0], positions[0]), axes[1], positions[1])
