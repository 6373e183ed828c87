"""Turns the phases of what a module returns into dense tensors."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import torch

from ecaffe.errors import EcaffeError
from ecaffe.graph.geometry import pair_text, size_text
from ecaffe.torch.grids import Grid, Pair
from ecaffe.torch.phases import Phases

_TRAILING = (2, 3)
_CHANNELS_LAST = (1, 2)


def mapped(result: Any, change: Callable[[str, Any], Any], name: str = "output") -> Any:
    """The same lists, tuples, dicts and dataclasses, with change(name, tensor) for each tensor."""
    if isinstance(result, torch.Tensor):
        return change(name, result)
    if isinstance(result, list | tuple):
        items = [mapped(item, change, f"{name}[{index}]") for index, item in enumerate(result)]
        return type(result)(*items) if hasattr(result, "_fields") else type(result)(items)
    if isinstance(result, dict):  # transformers' outputs too
        changed = copy.copy(result)
        for key, item in result.items():
            changed[key] = mapped(item, change, f"{name}[{key!r}]")
        return changed
    if dataclasses.is_dataclass(result) or any(isinstance(x, Phases) for x in getattr(result, "__dict__", {}).values()):
        changed = copy.copy(result)
        fields = dataclasses.fields(result) if dataclasses.is_dataclass(result) else ()
        for key in [field.name for field in fields] or vars(result):
            object.__setattr__(changed, key, mapped(getattr(result, key), change, f"{name}.{key}"))
        return changed
    return result


def named_tensors(result: Any) -> dict[str, torch.Tensor]:
    found: dict[str, torch.Tensor] = {}
    mapped(result, found.setdefault)
    return found


@dataclass(frozen=True)
class Form:
    """How one output of the original lies on the picture."""

    kind: Literal["map", "tokens", "scores"]
    grid: Grid
    axes: Pair = _TRAILING  # of a map's rows and columns
    leading: int = 0  # the tokens before the map's

    def density(self, output_stride: Pair) -> Pair:
        """Its phases, down and across."""
        rows, cols = (max(int(step // wanted), 1) for step, wanted in zip(self.grid.step, output_stride))
        return rows, cols

    def as_map(self, values: torch.Tensor) -> torch.Tensor:
        """One phase with its rows and columns last. Scores are one cell."""
        if self.kind == "map":
            return values.movedim(self.axes, (-2, -1))
        if self.kind == "tokens":
            return values[:, self.leading : self.leading + self.grid.cells].mT.unflatten(2, self.grid.size)
        return values if values.dim() == 4 and values.shape[2:] == (1, 1) else values[..., None, None]

    def interleaved(self, phases: list[torch.Tensor], density: Pair, maps: bool) -> torch.Tensor:
        """The dense output, from its phases in row order."""
        if len(phases) == 1 and not maps and self.kind != "scores":
            return phases[0]
        cells = [self.as_map(phase) for phase in phases]
        if cells[0].dim() == 4 and cells[0].stride(1) == 1:  # keep the channels last in memory
            stacked = torch.stack([cell.permute(0, 2, 3, 1) for cell in cells]).unflatten(0, density)
            dense = stacked.permute(2, 3, 0, 4, 1, 5).flatten(3, 4).flatten(1, 2).permute(0, 3, 1, 2)
        else:
            stacked = torch.stack(cells).unflatten(0, density)
            dense = stacked.movedim((0, 1), (-3, -1)).flatten(-2).flatten(-3, -2)
        if maps or self.kind == "scores":
            return dense
        if self.kind == "map":
            return dense.movedim((-2, -1), self.axes)
        before, after = phases[0][:, : self.leading], phases[0][:, self.leading + self.grid.cells :]
        return torch.cat([before, dense.flatten(2).mT, after], 1)

    def of_dense(self, values: torch.Tensor, density: Pair, maps: bool) -> torch.Tensor:
        """A dense output with its rows and columns last."""
        if maps or self.kind == "scores":
            return values
        size = self.grid.size[0] * density[0], self.grid.size[1] * density[1]
        return dataclasses.replace(self, grid=dataclasses.replace(self.grid, size=size)).as_map(values)


def _form_of_four_axes(tensor: Phases, channels_last: bool | None) -> Form | None:
    atlas, latest = tensor.run.atlas, tensor.place.grid
    layouts = {None: (_TRAILING, _CHANNELS_LAST), False: (_TRAILING,), True: (_CHANNELS_LAST,)}[channels_last]
    sizes = {axes: (tensor.extent[axes[0]], tensor.extent[axes[1]]) for axes in layouts}
    for find in (atlas.known_map, atlas.of_map):
        forms = [Form("map", grid, axes) for axes, size in sizes.items() if (grid := find(size, latest))]
        forms = [form for form in forms if all(step.denominator == 1 for step in form.grid.step)]
        if latest and len(forms) > 1:  # as where 7 x 768 could be a map too, with other strides down and across
            aspect = latest.step[0] / latest.step[1]
            forms = [form for form in forms if form.grid.step[0] / form.grid.step[1] == aspect]
        if forms:
            return forms[0] if len(forms) == 1 else None
    return None


def _form(tensor: Phases, output_stride: Pair, channels_last: bool | None) -> Form | None:
    place, extent, atlas = tensor.place, tensor.extent, tensor.run.atlas
    if place.axes:
        return Form("map", place.grid, place.axes) if place.grid else None
    one_cell = len(extent) == 4 and extent[2:] == (1, 1) and bool(place.grid and place.grid.cells > 1)
    if len(extent) >= 4 and not (one_cell or (place.pooled and extent[2:] == (1, 1))):
        return _form_of_four_axes(tensor, channels_last) if len(extent) == 4 and not place.pooled else None
    if len(extent) == 3 and not place.pooled:
        if grid := atlas.of_tokens(extent[1], place.grid):
            return Form("tokens", grid, leading=atlas.leading_tokens * (extent[1] > grid.cells))
        if grid := atlas.known_map((extent[1], extent[2]), place.grid):
            return Form("map", grid, (1, 2))
    grid = atlas.of_scores(place.grid)
    # What has lost its order and shows no stride beyond the last map's may well hide one.
    if grid is None or (not place.pooled and grid is place.grid and max(grid.step) < min(output_stride)):
        return None
    return Form("scores", grid)


def forms_of(result: Any, output_stride: Pair, channels_last: bool | None) -> dict[str, Form]:
    """Each output that depends on the picture, or an error if one cannot have the stride that is asked for."""
    forms = {}
    for name, tensor in named_tensors(result).items():
        if not isinstance(tensor, Phases):
            continue
        owner = type(tensor.run.module).__name__
        form = _form(tensor, output_stride, channels_last)
        if form is None:
            causes = "".join(f", after {obstacle.cause}" for obstacle in list(tensor.run.obstacles.values())[-1:])
            raise EcaffeError(
                f"cannot make {owner} dense: how its {name}, of shape {size_text(tensor.extent)}, lies on the picture "
                f"cannot be told{causes}.\nGive its stride (stride=32) or its layout (channels_last=True or False), "
                "use a larger picture, or make the part before it dense."
            )
        if any(step > wanted and step % wanted for step, wanted in zip(form.grid.step, output_stride)):
            step = int(min(form.grid.step))
            divisors = ", ".join(str(n) for n in range(step - 1, 0, -1) if step % n == 0)
            raise EcaffeError(
                f"cannot make {owner} dense: its {name} has stride {pair_text(form.grid.step)}, which output stride "
                f"{pair_text(output_stride)} does not divide.\nGive one of {divisors}."
            )
        forms[name] = form
    return forms


def phases_by_shift(tensor: Phases) -> Mapping[tuple[int, ...], torch.Tensor]:
    """The shifts that the tensor holds as they are, not as the residue of a larger one."""
    held = zip(tensor.run.held(tensor.place.period), tensor.stacked().unbind())
    return dict(held)
