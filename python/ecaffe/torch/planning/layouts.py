"""Which phases a dense output is made of, and how they are put together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch

from ecaffe.errors import EcaffeError
from ecaffe.geometry import pair_text, size_text
from ecaffe.torch.phases.grids import Pair
from ecaffe.torch.phases.request import Request
from ecaffe.torch.phases.shifts import grid_of_shifts, moved
from ecaffe.torch.phases.symbols import example
from ecaffe.torch.phases.tensor import Phases
from ecaffe.torch.planning.outputs import Form, likeliest_form

_LAST = (-2, -1)


def interleaved(phases: torch.Tensor, density: Pair) -> torch.Tensor:
    """phases x ... x rows x columns, in row order, as one map."""
    grid = phases.unflatten(0, density)
    if phases.dim() == 5 and example(phases.stride(2)) == 1:  # keep the channels last in memory
        return grid.permute(2, 4, 0, 5, 1, 3).flatten(3, 4).flatten(1, 2).permute(0, 3, 1, 2)
    return grid.movedim((0, 1), (-3, -1)).flatten(-2).flatten(-3, -2)


def _stacked(maps: Sequence[torch.Tensor]) -> torch.Tensor:
    if maps[0].dim() == 4 and example(maps[0].stride(1)) == 1:
        return torch.stack([positions.permute(0, 2, 3, 1) for positions in maps]).permute(0, 1, 4, 2, 3)
    return torch.stack(list(maps))


def mean_in_place(maps: Sequence[torch.Tensor], moves: Sequence[Pair]) -> torch.Tensor:
    """Each map is moved back by its positions. Near the border, a position is the mean of those that still have it."""
    ones = maps[0].new_ones(maps[0].shape[-2:])
    total = torch.zeros_like(maps[0])
    count = torch.zeros_like(ones)
    for positions, (down, across) in zip(maps, moves):
        total = total + moved(positions, _LAST, (-down, -across), reflect=False)
        count = count + moved(ones, _LAST, (-down, -across), reflect=False)
    return total / count.clamp(min=1)


@dataclass(frozen=True)
class OutputLayout:
    form: Form
    density: Pair  # the phases, down and across
    step: Pair  # pixels from one phase to the next
    shifts: tuple[Pair, ...]  # of the phases, in row order
    averaged: bool = False  # the phases are not interleaved, but give their mean in the original's shape

    @property
    def moves(self) -> list[Pair]:
        """The shifts in the output's own positions."""
        down, across = self.form.grid.step
        return [(int(rows / down), int(cols / across)) for rows, cols in self.shifts]

    def following(self, image: torch.Tensor) -> "OutputLayout":
        form = self.form.following(image)
        return self if form is self.form else replace(self, form=form)

    def is_held_by(self, tensor: Phases) -> bool:
        return set(self.shifts) <= set(tensor.held)

    def assembled(self, phases: Mapping[Pair, torch.Tensor], maps: bool) -> torch.Tensor:
        form = self.form
        wanted = [phases[shift] for shift in self.shifts]
        if len(wanted) == 1 and not maps and form.kind != "scores":
            return wanted[0]
        if self.averaged and form.kind == "scores":
            return torch.stack(wanted).mean(0)
        positions = [form.as_map(phase) for phase in wanted]
        dense = (
            mean_in_place(positions, self.moves) if self.averaged else interleaved(_stacked(positions), self.density)
        )
        return dense if maps else form.from_map(dense, like=wanted[0])

    def assembled_from(self, tensor: Phases, maps: bool) -> torch.Tensor:
        is_plain_map = self.form.kind == "map" and self.form.axes == (2, 3) and len(tensor.extent) == 4
        if is_plain_map and not self.averaged and tensor.count > 1 and list(self.shifts) == tensor.held:
            return interleaved(tensor.stacked(), self.density)
        return self.assembled(phases_by_shift(tensor), maps)

    def as_map(self, dense: torch.Tensor, maps: bool) -> torch.Tensor:
        """A dense output with its rows and columns last."""
        if self.averaged:
            return dense if maps and self.form.kind != "scores" else self.form.as_map(dense)
        return dense if maps or self.form.kind == "scores" else self.form.denser(self.density).as_map(dense)


def phases_by_shift(tensor: Phases) -> dict[Pair, torch.Tensor]:
    """The shifts that the tensor holds as they are, not as the residue of a larger one."""
    return dict(zip(tensor.held, tensor.stacked().unbind()))


def _divisors(number: int) -> str:
    return ", ".join(str(n) for n in range(number - 1, 0, -1) if number % n == 0)


def layout_of(form: Form, request: Request, what: str) -> OutputLayout:
    """`what` opens the error for a map that cannot have the stride that is asked for."""
    stride = form.grid.stride
    step = request.step_for(stride)
    density = max(stride[0] // step[0], 1), max(stride[1] // step[1], 1)
    told = f"{what} has stride {pair_text(form.grid.step)}"
    if request.density:
        if any(own > 1 and own % wanted for own, wanted in zip(stride, request.density)):
            raise EcaffeError(
                f"{told}, which density {pair_text(request.density)} does not divide.\n"
                "Give a density that divides every level's stride, or leave out the finest levels."
            )
    elif any(own > wanted and own % wanted for own, wanted in zip(form.grid.step, step)):
        raise EcaffeError(
            f"{told}, which output stride {pair_text(step)} does not divide.\nGive one of {_divisors(min(stride))}."
        )
    return OutputLayout(form, density, step, grid_of_shifts(density, step, request.align))


def dense_of(tensor: torch.Tensor) -> torch.Tensor:
    """The dense form of what a hook sees inside a dense module. Losses computed from it train the module.

    Args:
        tensor: an input, an output or a gradient of one of the original's submodules. A plain tensor is returned
            as it is, so one hook serves the original too.

    Returns:
        A plain tensor, laid out as the dense module would return it.

    Example:
        model.layer4.register_forward_hook(lambda module, inputs, output: maps.append(ecaffe.torch.dense_of(output)))
    """
    if not isinstance(tensor, Phases):
        return tensor
    request = tensor.run.request
    what = f"dense_of was given a tensor of shape {size_text(tensor.extent)}. It"
    form = likeliest_form(tensor)
    if form is None:
        raise EcaffeError(f"{what} does not show how it lies on the image.\nHook a layer that gives a map or tokens.")
    layout = layout_of(form, request, what)
    if not layout.is_held_by(tensor):
        fix = "Leave out phases_at_once." if tensor.run.partial else "Have the module return that map too."
        raise EcaffeError(f"{what} holds only some of the phases of its dense map.\n{fix}")
    return layout.assembled_from(tensor, request.maps)
