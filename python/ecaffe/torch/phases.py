"""The tensor that a module's own Python runs on: it has the original's shape, and carries every phase.

Phase (i, j) is what the original computes on the picture shifted by (i, j) pixels. Up to the border, shifting
the picture by a map's *period* only moves the map's cells, so a tensor holds just the shifts that differ modulo
its period: one at first, and more after each stride.
"""

import inspect
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import torch
from torch.nn import functional

from ecaffe.errors import EcaffeError
from ecaffe.torch.grids import Atlas, Grid, Pair

APART = (0, 0)  # the period of a tensor in which no shift stands for another


@dataclass(frozen=True)
class Place:
    """How a tensor lies on the picture. With no `axes` it is either `pooled`, or has no known order."""

    period: Pair
    grid: Grid | None  # its own, or that of the last map on the way to it
    axes: Pair | None = None  # of its rows and columns
    pooled: bool = False  # a statistic of a whole map


@dataclass(frozen=True)
class Obstacle:
    """An operation that treats positions differently, so that shifts cannot share what comes before it."""

    cause: str
    period: Pair
    strides_before: int


@dataclass
class Run:
    """One pass of a module over some shifts of a picture."""

    module: torch.nn.Module
    shifts: tuple[Sequence[int], Sequence[int]]  # in pixels; every row shift goes with every column shift
    atlas: Atlas
    batch: int
    partial: bool = False  # other passes compute the other shifts
    wants_gradients: bool = field(default_factory=torch.is_grad_enabled)
    strides: int = 0
    obstacles: dict[Pair, Obstacle] = field(default_factory=dict)
    upsampler: str = ""  # the last submodule that undid a stride

    def residues(self, period: Pair) -> list[list[int]]:
        """The shifts that a tensor of this period holds, for rows and for columns."""
        return [sorted({shift % n if n else shift for shift in shifts}) for shifts, n in zip(self.shifts, period)]

    def held(self, period: Pair) -> list[tuple[int, ...]]:
        return list(itertools.product(*self.residues(period)))

    def submodule(self) -> str:
        """The innermost one that is running."""
        names = {id(module): name for name, module in self.module.named_modules()}
        frame = inspect.currentframe()
        while frame:
            running = frame.f_locals.get("self")
            if names.get(id(running)):
                return f"'{names[id(running)]}' ({type(running).__name__})"
            frame = frame.f_back
        return type(self.module).__name__

    def refusal(self, cause: str, fix: str) -> EcaffeError:
        return EcaffeError(f"cannot make {self.submodule()} dense: {cause}.\n{fix}")

    def obstruct(self, operation: str, period: Pair) -> None:
        if period != APART and period not in self.obstacles:
            self.obstacles[period] = Obstacle(f"{operation} in {self.submodule()}", period, self.strides)


class Phases(torch.Tensor):
    """`values` is phases x the original's shape or, if `is_folded`, has the phases merged into its first axis."""

    apply_rule: ClassVar[Callable[..., Any]]

    values: torch.Tensor
    is_folded: bool
    extent: torch.Size  # the original's shape; `shape` itself takes the slow way through __torch_function__
    count: int
    place: Place
    run: Run
    has_views: bool
    copied_at: Pair  # the period of the tensor that it is a view of, if more phases made it a copy

    def __new__(cls, values: torch.Tensor, is_folded: bool, place: Place, run: Run) -> "Phases":
        count = math.prod(map(len, run.residues(place.period)))
        extent = torch.Size((values.shape[0] // count, *values.shape[1:])) if is_folded else values.shape[1:]
        self: Phases = torch.Tensor._make_wrapper_subclass(cls, extent, dtype=values.dtype, device=values.device)
        self.values, self.is_folded, self.extent, self.count = values, is_folded, extent, count
        self.place, self.run, self.has_views, self.copied_at = place, run, False, APART
        return self

    def __repr__(self) -> str:
        return f"Phases({self.count} of shape {tuple(self.extent)})"

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return cls.apply_rule(function, args, kwargs or {})

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        raise tensors_in((args, kwargs))[0].run.refusal(
            f"{function} is called from TorchScript or C++, where the phases cannot be followed",
            "Give the module as plain Python, without torch.jit.",
        )

    def stacked(self) -> torch.Tensor:
        return self.values.unflatten(0, (self.count, self.extent[0])) if self.is_folded else self.values

    def folded(self) -> torch.Tensor:
        return self.values if self.is_folded else self.values.flatten(0, 1)

    def sources(self, period: Pair) -> list[tuple[int, Pair]]:
        """For each shift of a longer period: the phase that stands for it, and by how many cells that moves."""
        own = self.place.period
        index = {shift: number for number, shift in enumerate(self.run.held(own))}
        steps = self.place.grid.step if self.place.axes and self.place.grid else None
        found = []
        for shift in self.run.held(period):
            residue = tuple(pixels % n if n else pixels for pixels, n in zip(shift, own))
            rows, cols = ((shift[axis] - residue[axis]) // steps[axis] if steps else 0 for axis in (0, 1))
            found.append((index[residue], (rows, cols)))
        return found

    def spread(self, period: Pair) -> "Phases":
        """The same tensor with the phases of a longer period. Cells that move in from outside are zero."""
        if period == self.place.period:
            return self
        place = replace(self.place, period=period)
        if self.run.held(period) == self.run.held(self.place.period):
            return Phases(self.values, self.is_folded, place, self.run)
        phases = self.stacked().unbind()
        parts = [_moved(phases[index], self.place.axes, cells) for index, cells in self.sources(period)]
        if self.extent:
            return Phases(torch.cat(parts), True, place, self.run)
        return Phases(torch.stack(parts), False, place, self.run)


def _moved(values: torch.Tensor, axes: Pair | None, cells: Pair) -> torch.Tensor:
    if axes is None or not any(cells):
        return values
    pads = [0] * (2 * values.dim())
    for axis, count in zip(axes, cells):
        count = min(count, values.shape[axis])
        pads[-2 * axis - 2], pads[-2 * axis - 1] = -count, count
    return functional.pad(values, pads)


def common_period(*periods: Pair) -> Pair:
    return math.lcm(*(period[0] for period in periods)), math.lcm(*(period[1] for period in periods))


def tensors_in(arguments: Any, kind: type = Phases) -> list[Any]:
    if isinstance(arguments, kind):
        return [arguments]
    if isinstance(arguments, dict):
        arguments = list(arguments.values())
    if isinstance(arguments, list | tuple):
        return [found for item in arguments for found in tensors_in(item, kind)]
    return []


def substituted(arguments: Any, change: Callable[[Any], Any], kind: type = Phases) -> Any:
    """An operation's arguments or results, with each tensor of the kind changed."""
    if isinstance(arguments, kind):
        return change(arguments)
    if type(arguments) is dict:
        return {name: substituted(item, change, kind) for name, item in arguments.items()}
    if isinstance(arguments, list | tuple) and tensors_in(arguments, kind):
        items = [substituted(item, change, kind) for item in arguments]
        return type(arguments)(*items) if hasattr(arguments, "_fields") else type(arguments)(items)
    return arguments
