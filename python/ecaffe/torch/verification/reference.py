"""The original on shifted input, as `verify` needs it: with the positions that the image's border does not reach.

Phases that share their early layers differ from the shifted original near the border. An operation on a whole
map, such as global pooling, would spread that to every position. So each map that goes into one is compared too, and
the original then goes on from the dense module's map. A *stepwise* check does so at every window, which keeps the
border's reach to one layer's.
"""

from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from ecaffe.errors import EcaffeError
from ecaffe.torch.phases.grids import Pair
from ecaffe.torch.phases.request import Request
from ecaffe.torch.phases.shifts import APART, moved, reflected_indices
from ecaffe.torch.phases.tensor import Phases, Place
from ecaffe.torch.phases.trees import Arguments, found_in, named_tensors, substituted
from ecaffe.torch.planning.outputs import Form
from ecaffe.torch.planning.passes import Pass, image_axes, image_in, run_pass
from ecaffe.torch.rules.calls import Call


def _changed_inputs(arguments: Arguments, change: Callable[[torch.Tensor, Pair], torch.Tensor]) -> Arguments:
    """The image, and every input that lies on it, changed; copies of the others."""
    image = image_in(arguments)

    def changed(tensor: torch.Tensor) -> torch.Tensor:
        axes = image_axes(tensor, image)
        return (change(tensor, axes) if axes else tensor).clone()

    result: Arguments = substituted(arguments, changed)
    return result


def _taken(tensor: torch.Tensor, axis: int, start: int, length: int, reflect: bool) -> torch.Tensor:
    """By indices, so that it shares no fault with the dense module's own shifting."""
    indices = torch.arange(start, start + length, device=tensor.device)
    size = tensor.shape[axis]
    if reflect:
        return tensor.index_select(axis, reflected_indices(indices, size))
    outside = ((indices < 0) | (indices >= size)).nonzero()[:, 0]
    return tensor.index_select(axis, indices.clamp(0, size - 1)).index_fill(axis, outside, 0)


def window_of(arguments: Arguments, start: Pair, size: Pair, reflect: bool) -> Arguments:
    """The inputs from pixel `start` on. What lies outside them is their reflection, or zero."""

    def cut(tensor: torch.Tensor, axes: Pair) -> torch.Tensor:
        rows = _taken(tensor, axes[0], start[0], size[0], reflect)
        return _taken(rows, axes[1], start[1], size[1], reflect)

    return _changed_inputs(arguments, cut)


@dataclass
class WholeMap:
    """A map with shared phases that the dense module gave to an operation on all of it."""

    call: Hashable
    position: int  # among the call's tensors
    is_written: bool
    name: str
    phases: Phases
    place: Place  # of the operation's result

    @property
    def form(self) -> Form:
        assert self.phases.place.grid and self.phases.place.axes
        return Form("map", self.phases.place.grid, self.phases.place.axes)

    def as_shifted(self, shift: Pair) -> torch.Tensor:
        index, positions = self.phases.source(shift)
        return moved(self.phases.stacked()[index], self.form.axes, positions, reflect=False)

    def as_given(self, shift: Pair) -> torch.Tensor:
        """What the operation must be given to go on as the dense module did."""
        if self.place.period == APART:
            return self.as_shifted(shift)
        index, positions = self.phases.source(shift)
        values = self.phases.stacked()[index]
        # A norm's result moves with the image; rolling its input keeps its statistics.
        return values if self.place.pooled else values.roll((-positions[0], -positions[1]), self.form.axes)


class _Counting(TorchFunctionMode):
    """Names each call by its function, its tensors' shapes and how many such calls came before."""

    def __init__(self) -> None:
        super().__init__()
        self._counts: Counter[Hashable] = Counter()

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        tensors = found_in((args, kwargs))
        kind = function, tuple(tensor.shape for tensor in tensors)
        self._counts[kind] += 1
        return self.call((kind, self._counts[kind]), tensors, function, (args, kwargs))

    def call(self, name: Hashable, tensors: list[torch.Tensor], function: Any, arguments: Arguments) -> Any:
        raise NotImplementedError


class _Observing(_Counting):
    def __init__(self, stepwise: bool) -> None:
        super().__init__()
        self.stepwise = stepwise
        self.whole_maps: list[WholeMap] = []
        self._name: Hashable = None
        self._tensors: list[torch.Tensor] = []

    def call(self, name: Hashable, tensors: list[torch.Tensor], function: Any, arguments: Arguments) -> Any:
        self._name = name
        self._tensors = tensors
        return function(*arguments[0], **arguments[1])

    def observe(self, call: Call, tensor: Phases, place: Place) -> None:
        if tensor.place.axes and tensor.place.grid:
            self.whole_maps.append(
                WholeMap(
                    call=self._name,
                    position=[id(each) for each in self._tensors].index(id(tensor)),
                    is_written=call.in_place and tensor is call.input,
                    name=f"the map that {call.name} takes in {tensor.run.submodule()}",
                    phases=Phases(tensor.values.clone(), tensor.is_folded, tensor.place, tensor.run),
                    place=place,
                )
            )


def whole_maps_of(
    module: torch.nn.Module, request: Request, arguments: Arguments, shifts: Pass, stepwise: bool
) -> list[WholeMap]:
    with _Observing(stepwise) as mode:
        run_pass(module, request, arguments, shifts, mode)
    return mode.whole_maps


class _GoingOnFromDenseMaps(_Counting):
    def __init__(self, whole_maps: list[WholeMap], shift: Pair) -> None:
        super().__init__()
        self._shift = shift
        self._by_call: dict[Hashable, list[tuple[int, WholeMap]]] = {}
        for number, whole in enumerate(whole_maps):
            self._by_call.setdefault(whole.call, []).append((number, whole))
        self.met: dict[int, torch.Tensor] = {}  # the original's own maps, by their numbers

    def call(self, name: Hashable, tensors: list[torch.Tensor], function: Any, arguments: Arguments) -> Any:
        for number, whole in self._by_call.get(name, ()):
            own = tensors[whole.position]
            given = whole.as_given(self._shift)
            self.met[number] = own.clone()
            tensors[whole.position] = own.copy_(given) if whole.is_written else given.clone()
        remaining = iter(tensors)
        args, kwargs = substituted(arguments, lambda _: next(remaining))
        return function(*args, **kwargs)


@dataclass
class Reference:
    outputs: dict[str, torch.Tensor]
    whole_maps: dict[int, torch.Tensor]

    def map_of(self, key: str | int) -> torch.Tensor:
        """An output by its name, or a whole map by its number."""
        if isinstance(key, str):
            return self.outputs[key]
        if key not in self.whole_maps:
            raise EcaffeError(
                "The original runs other operations than the dense module's own, so the two cannot be compared.\n"
                "Give verify the module that densify was given."
            )
        return self.whole_maps[key]


def original_on(call: Callable[..., Any], arguments: Arguments, whole_maps: list[WholeMap], shift: Pair) -> Reference:
    """The `arguments` are shifted already."""
    if not whole_maps:
        return Reference(named_tensors(call(*arguments[0], **arguments[1])), {})
    with _GoingOnFromDenseMaps(whole_maps, shift) as mode:
        result = call(*arguments[0], **arguments[1])
    return Reference(named_tensors(result), mode.met)
