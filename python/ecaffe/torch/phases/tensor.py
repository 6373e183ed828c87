"""The tensor that a module's own Python runs on: it has the original's shape, and carries every phase.

Phase (i, j) is what the original computes on the image shifted by (i, j) pixels.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol

import torch

from ecaffe.errors import EcaffeError
from ecaffe.torch.phases.grids import Atlas, Grid, Pair
from ecaffe.torch.phases.request import Request
from ecaffe.torch.phases.shifts import APART, Shifts, moved
from ecaffe.torch.phases.symbols import example_shape
from ecaffe.torch.phases.trees import found_in

MAP_AXES = (2, 3)


@dataclass(frozen=True)
class Place:
    """How a tensor lies on the image. With no `axes` it is either `pooled`, or has no known order."""

    period: Pair
    grid: Grid | None  # its own, or that of the last map on the way to it
    axes: Pair | None = None  # of the image's rows and columns
    pooled: bool = False  # it does not move with the image, as a statistic of a whole map does not
    uniform: frozenset[int] = frozenset()  # the axes, from the end, along which a pooled tensor only repeats


@dataclass(frozen=True)
class Obstacle:
    """An operation that treats positions differently, so that shifts cannot share what comes before it."""

    cause: str
    period: Pair
    strides_before: int


@dataclass
class Storage:
    """What a tensor and its views have in common."""

    has_views: bool = False
    copied_at: Pair = APART  # the period at which more phases made one of the views a copy
    copied_by: str = ""  # an operation whose view is always a copy here
    was_written: bool = False  # through a view, so that no axis is known to be uniform


class Observer(Protocol):
    """It is told of each shared map that goes into an operation on all of it, and the place of the result."""

    stepwise: bool  # and of each that goes into any window

    def observe(self, call: Any, tensor: "Phases", place: Place) -> None: ...


@dataclass
class Traversal:
    """One pass of a module over some shifts of an image."""

    module: torch.nn.Module
    request: Request
    shifts: Shifts
    atlas: Atlas
    batch: int
    partial: bool = False  # other passes compute the other shifts
    wants_gradients: bool = field(default_factory=torch.is_grad_enabled)
    strides: int = 0
    obstacles: dict[Pair, Obstacle] = field(default_factory=dict)
    writes_by_position: bool = False  # such an obstacle counts, though no output shows that it was met
    upsamples: bool = False
    statistic: str = ""  # the first operation that takes a whole shared map into account
    foreign_stride: str = ""  # the last stride that is not over rows and columns
    observer: Observer | None = None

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

    def obstruct_write(self, operation: str, period: Pair) -> None:
        self.writes_by_position |= period != APART
        self.obstruct(operation, period)


class Phases(torch.Tensor):
    """`values` is phases x the original's shape or, if `is_folded`, has the phases merged into its first axis."""

    apply_rule: ClassVar[Callable[..., Any]]

    values: torch.Tensor
    is_folded: bool
    sizes: torch.Size  # the original's shape; `shape` itself takes the slow way through __torch_function__
    extent: torch.Size  # the same, with the example's sizes for symbols
    count: int
    place: Place
    run: Traversal
    memory: Storage
    is_part: bool  # a view of some of a map's positions

    def __new__(cls, values: torch.Tensor, is_folded: bool, place: Place, run: Traversal) -> "Phases":
        count = len(run.shifts.held(place.period))
        first, *others = values.shape
        sizes = torch.Size([first // count, *others] if is_folded else others)
        extent = example_shape(sizes)
        self: Phases = torch.Tensor._make_wrapper_subclass(cls, extent, dtype=values.dtype, device=values.device)
        self.values = values
        self.is_folded = is_folded
        self.sizes = sizes
        self.extent = extent
        self.count = count
        self.place, self.run, self.memory, self.is_part = place, run, Storage(), False
        return self

    def __repr__(self) -> str:
        return f"Phases({self.count} of shape {tuple(self.extent)}; ecaffe.torch.dense_of gives the dense map)"

    def __format__(self, specification: str) -> str:
        return repr(self)

    @classmethod
    def __torch_function__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return cls.apply_rule(function, args, kwargs or {})

    @classmethod
    def __torch_dispatch__(cls, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        raise found_in((args, kwargs), Phases)[0].run.refusal(
            f"{function} is called from TorchScript or C++, where the phases cannot be followed",
            "Give the module as plain Python, without torch.jit.",
        )

    @property
    def held(self) -> list[Pair]:
        return self.run.shifts.held(self.place.period)

    def stacked(self) -> torch.Tensor:
        return self.values.unflatten(0, (self.count, self.sizes[0])) if self.is_folded else self.values

    def folded(self) -> torch.Tensor:
        return self.values if self.is_folded else self.values.flatten(0, 1)

    def source(self, shift: Pair) -> tuple[int, Pair]:
        """The phase that stands for a shift, and by how many positions that moves."""
        residue = self.run.shifts.residue(shift, self.place.period)
        if not (self.place.axes and self.place.grid):
            return self.held.index(residue), (0, 0)
        rows, cols = ((shift[axis] - residue[axis]) // self.place.grid.step[axis] for axis in (0, 1))
        return self.held.index(residue), (rows, cols)

    def spread(self, period: Pair) -> "Phases":
        """The same tensor with the phases of a longer period."""
        if period == self.place.period:
            return self
        place = replace(self.place, period=period)
        shifts = self.run.shifts
        if shifts.held(period) == self.held:
            return Phases(self.values, self.is_folded, place, self.run)
        phases = self.stacked().unbind()
        sources = [self.source(shift) for shift in shifts.held(period)]
        parts = [
            moved(phases[index], place.axes or MAP_AXES, positions, shifts.aligned) for index, positions in sources
        ]
        if self.extent:
            return Phases(torch.cat(parts), True, place, self.run)
        return Phases(torch.stack(parts), False, place, self.run)
