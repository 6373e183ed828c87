"""One operation on tensors that carry phases, and the ways to run it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch

from ecaffe.torch.grids import Pair
from ecaffe.torch.phases import APART, Phases, Place, Run, common_period, substituted, tensors_in

_AUGMENTED = {f"__i{name}__" for name in ("add", "sub", "mul", "truediv", "floordiv", "pow", "and", "or", "xor")}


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
    def run(self) -> Run:
        return self.input.run

    @property
    def period(self) -> Pair:
        return common_period(*(tensor.place.period for tensor in self.inputs))

    @property
    def on_first_argument(self) -> bool:
        """Whether all but the first argument are plain, as a layer's weights are."""
        first = self.args[0] if self.args else self.kwargs.get("input")
        return len(self.inputs) == 1 and self.input is first

    @property
    def in_place(self) -> bool:
        named_so = self.name.endswith("_") and not self.name.endswith("__")
        return named_so or self.name in _AUGMENTED or self.name == "__setitem__" or bool(self.kwargs.get("inplace"))

    def argument(self, index: int, name: str, default: Any = None) -> Any:
        return self.args[index] if index < len(self.args) else self.kwargs.get(name, default)

    def on(self, *values: torch.Tensor) -> Any:
        """The operation, with plain tensors in the places of its inputs."""
        given = iter(values)
        args, kwargs = substituted((self.args, self.kwargs), lambda _: next(given))
        return self.function(*args, **kwargs)

    def _spread(self, period: Pair) -> list[Phases]:
        spread = [tensor.spread(period) for tensor in self.inputs]
        if self.in_place and spread[0] is not self.input:
            if self.input.has_views:
                self.run.obstruct(self.name, self.input.place.period)  # its views would not see the change
            for name in ("values", "is_folded", "count", "place"):
                setattr(self.input, name, getattr(spread[0], name))
        return spread

    def _wrapped(self, results: Any, is_folded: bool, place: Place) -> Any:
        if self.in_place:
            self.input.place = place
            return None if self.name == "__setitem__" else self.input
        return substituted(results, lambda values: Phases(values, is_folded, place, self.run), torch.Tensor)

    def folded(self, place: Place) -> Any:
        """Run once, with the phases as more samples of the batch."""
        if self.in_place and not self.input.is_folded:
            return self.mapped(place)  # folding might copy it
        return self._wrapped(self.on(*(tensor.folded() for tensor in self._spread(place.period))), True, place)

    def mapped(self, place: Place) -> Any:
        """Run on each phase alone. Random numbers are drawn once, as stochastic depth needs."""
        stacks = [tensor.stacked() for tensor in self._spread(place.period)]

        def on_one_phase(*values: torch.Tensor) -> Any:
            results = self.on(*values)
            return () if self.in_place else results

        try:
            results = torch.vmap(on_one_phase, randomness="same")(*stacks)
        except (RuntimeError, ValueError):  # vmap lacks the operation; the user's own fault is raised again below
            each = [on_one_phase(*(stack[index] for stack in stacks)) for index in range(len(stacks[0]))]
            results = self._stack(each)
        return self._wrapped(results, False, place)

    def _stack(self, each: list[Any]) -> Any:
        columns = list(zip(*(tensors_in(results, torch.Tensor) for results in each)))
        differ = any(len({values.shape for values in column}) > 1 for column in columns)
        if differ or (not columns and any(results != each[0] for results in each)):
            raise self.run.refusal(
                f"what {self.name} gives depends on the values, and differs from phase to phase",
                "Make the part before it dense, or run one phase at a time (phases_at_once=1).",
            )
        stacks = map(torch.stack, columns)
        return substituted(each[0], lambda _: next(stacks), torch.Tensor)

    def recognised(self) -> Place:
        """The input's place; if its order was lost, with the axes that have the size of the last map."""
        x, place = self.input, self.input.place
        if place.axes or place.pooled or not place.grid or len(x.extent) != 4 or x.extent[0] != self.run.batch:
            return place
        layouts = [axes for axes in ((2, 3), (1, 2)) if x.extent[axes[0] : axes[1] + 1] == place.grid.size]
        return replace(place, axes=layouts[0]) if len(layouts) == 1 else place

    def unordered(self) -> Place:
        """The place of a result of which nothing is known. Every shift must be there before it is computed."""
        placed = [tensor.place for tensor in self.inputs if not tensor.place.pooled]
        if not placed:
            return replace(self.input.place, period=self.period)
        for place in placed:
            self.run.obstruct(self.name, place.period)
        return Place(APART, placed[0].grid)
