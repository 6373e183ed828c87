"""One operation on tensors that carry phases, and the ways to run it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch

from ecaffe.torch.phases.grids import Grid, Pair
from ecaffe.torch.phases.shifts import APART, common_period
from ecaffe.torch.phases.symbols import untraced, with_examples
from ecaffe.torch.phases.tensor import Phases, Place, Traversal
from ecaffe.torch.phases.trees import found_in, substituted
from ecaffe.torch.rules import stacking

_AUGMENTED = {
    f"__i{name}__" for name in "add sub mul truediv div floordiv mod pow and or xor lshift rshift matmul".split()
}
_LEAVE_PYTORCH = ("__array__", "__dlpack__", "numpy", "tolist")
_COPYING_VIEWS = ("as_strided", "diagonal", "imag", "real", "t")


def _coarsest(places: Iterable[Place]) -> Grid | None:
    """What comes from two stages has the phases of the later one."""
    return max((place.grid for place in places if place.grid), key=lambda grid: grid.step, default=None)


@dataclass
class Call:
    function: Callable[..., Any]
    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    inputs: list[Phases]

    @property
    def input(self) -> Phases:
        return self.inputs[0]

    @property
    def run(self) -> Traversal:
        return self.input.run

    @property
    def period(self) -> Pair:
        return common_period(*(tensor.place.period for tensor in self.inputs))

    @property
    def tensors(self) -> list[torch.Tensor]:
        return found_in((self.args, self.kwargs))

    @property
    def on_first_argument(self) -> bool:
        """Whether all but the first argument are plain, as a layer's weights are."""
        return len(self.inputs) == 1 and self.input is self.argument(0, "input")

    @property
    def in_place(self) -> bool:
        named_so = self.name.endswith("_") and not self.name.endswith("__")
        return named_so or self.name in _AUGMENTED or self.name == "__setitem__" or bool(self.kwargs.get("inplace"))

    def argument(self, index: int, name: str, default: Any = None) -> Any:
        return self.args[index] if index < len(self.args) else self.kwargs.get(name, default)

    def on(self, *values: torch.Tensor) -> Any:
        """The operation, with plain tensors in the places of its inputs."""
        if len(self.inputs) == 1 and self.args and self.args[0] is self.input:  # most layers
            return self.function(values[0], *self.args[1:], **self.kwargs)
        given = iter(values)
        args, kwargs = substituted((self.args, self.kwargs), lambda _: next(given), Phases)
        return self.function(*args, **kwargs)

    def tried(self, strides: list[int] | None = None) -> Any:
        """The operation on tensors with no data, to see the result's shape and strides."""

        def without_data(tensor: Phases) -> torch.Tensor:
            if strides:
                return torch.empty_strided(tensor.extent, strides, device="meta")
            return torch.empty(tensor.extent, device="meta")

        with untraced():
            args, kwargs = with_examples(substituted((self.args, self.kwargs), without_data, Phases))
            return self.function(*args, **kwargs)

    def note_whole_maps(self, place: Place) -> None:
        """Where all of a shared map goes into a result, the border reaches every position."""
        for tensor in self.inputs:
            if tensor.place.period != APART and not tensor.place.pooled:
                self.run.statistic = self.run.statistic or f"{self.name} in {self.run.submodule()}"
                if self.run.observer:
                    self.run.observer.observe(self, tensor, place)

    def spread(self, place: Place) -> list[Phases]:
        """The inputs, with the phases that a result of this place has."""
        if place.pooled or place.period == APART:
            self.note_whole_maps(place)
        for tensor in self.inputs:
            own = tensor.place
            # A map can be moved to stand for a further shift. A flattened or pooled one cannot, unless it is constant.
            if own.pooled and own.period != place.period and len(own.uniform) < len(tensor.extent):
                self.run.obstruct(self.name, own.period)
        spread = [tensor.spread(place.period) for tensor in self.inputs]
        if self.in_place and spread[0] is not self.input:
            if self.input.memory.has_views:
                self.run.obstruct_write(self.name, self.input.place.period)  # its views would not see the change
            for name in ("values", "is_folded", "count", "place"):
                setattr(self.input, name, getattr(spread[0], name))
        return spread

    def wrapped(self, results: Any, is_folded: bool, place: Place) -> Any:
        if self.in_place:
            self.input.place = place
            return None if self.name == "__setitem__" else self.input
        if results is self.input.values and place == self.input.place:
            return self.input  # as `contiguous` and `to` may
        return substituted(results, lambda values: Phases(values, is_folded, place, self.run))

    def folded(self, place: Place) -> Any:
        """Run once, with the phases as more samples of the batch."""
        if self.in_place and not self.input.is_folded:
            return self.one_by_one(place)  # folding might copy it
        return self.wrapped(self.on(*(tensor.folded() for tensor in self.spread(place))), True, place)

    def broadcast(self, place: Place, rank: int) -> Any:
        """Run once, with the phases as an axis before the `rank` others."""
        stacks = [stacking.with_rank(tensor.stacked(), rank) for tensor in self.spread(place)]
        return self.wrapped(self.on(*stacks), False, place)

    def mapped(self, place: Place) -> Any:
        """Run on each phase alone: in one operation, if it is known which axes it works along."""
        if not self.on_first_argument or not self.args:
            return self.one_by_one(place)
        if self.name in stacking.WITH_A_LIST and not self.kwargs.keys() & {"implicit"}:
            numbers = stacking.listed(self.args, self.kwargs)
            (x,) = self.spread(place)
            if self.name == "permute" and x.is_folded and numbers[0] == 0:
                return self.wrapped(self.on(x.values), True, place)
            return self.wrapped(stacking.WITH_A_LIST[self.name](x.stacked(), numbers), False, place)
        axes = stacking.named_axes(self.name, self.args, self.kwargs, len(self.input.extent))
        if axes is None or self.function is torch.nn.functional.unfold:
            return self.one_by_one(place)
        (x,) = self.spread(place)
        if x.is_folded and 0 not in axes:
            return self.wrapped(self.on(x.values), True, place)
        args, kwargs = stacking.one_axis_later(self.name, self.args, self.kwargs)
        return self.wrapped(self.function(x.stacked(), *args[1:], **kwargs), False, place)

    def one_by_one(self, place: Place) -> Any:
        """Right for every operation."""
        spread = self.spread(place)
        count = spread[0].count
        if self.name in _LEAVE_PYTORCH and count > 1:
            raise self.run.refusal(
                f"{self.name} is asked of a tensor that holds {count} phases",
                "In a hook, take ecaffe.torch.dense_of(tensor) first. Else make the part before it dense.",
            )
        stacks = [tensor.stacked() for tensor in spread]
        each = [self.on(*(stack[index] for stack in stacks)) for index in range(count)]
        if self.in_place:
            return self.wrapped(None, False, place)
        results = self.wrapped(self._stack(each), False, place)
        if self.name in _COPYING_VIEWS:
            results.memory = self.input.memory
            results.memory.copied_by = self.name
        return results

    def _stack(self, each: list[Any]) -> Any:
        columns = list(zip(*map(found_in, each)))
        shapes_differ = any(values.shape != column[0].shape for column in columns for values in column[1:])
        if shapes_differ or (not columns and any(results != each[0] for results in each[1:])):
            raise self.run.refusal(
                f"what {self.name} gives depends on the values, and differs from phase to phase",
                "Make the part before it dense, such as a detector's backbone. In a hook, take "
                "ecaffe.torch.dense_of(tensor) first.",
            )
        stacks = map(torch.stack, columns)
        return substituted(each[0], lambda _: next(stacks))

    def recognised(self) -> Place:
        """The input's place; if its order was lost, with the axes that have the size of the last map."""
        x = self.input
        place = self.input.place
        if place.axes or place.pooled or not place.grid or len(x.extent) != 4 or x.extent[0] != self.run.batch:
            return place
        layouts = [axes for axes in ((2, 3), (1, 2)) if x.extent[axes[0] : axes[1] + 1] == place.grid.size]
        if len(layouts) != 1:
            return place
        self.run.atlas.has_guessed = True
        return replace(place, axes=layouts[0])

    def unordered(self) -> Place:
        """The place of a result of which nothing is known. Every shift must be there before it is computed."""
        placed = [tensor.place for tensor in self.inputs if not tensor.place.pooled]
        if not placed:
            return Place(self.period, _coarsest(tensor.place for tensor in self.inputs), pooled=True)
        for place in placed:
            self.run.obstruct(self.name, place.period)
        is_map = len(self.input.extent) == 4  # then its own grid tells the later ones best
        return Place(APART, placed[0].grid if is_map else _coarsest(tensor.place for tensor in self.inputs))
