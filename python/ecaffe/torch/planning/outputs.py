"""Tells how a tensor lies on the image: as a map, as tokens, or as scores that have no positions."""

from dataclasses import dataclass, replace
from typing import Literal

import torch

from ecaffe.torch.phases.grids import Atlas, Grid, Pair, Steps
from ecaffe.torch.phases.shifts import APART
from ecaffe.torch.phases.symbols import example, has_symbols
from ecaffe.torch.phases.tensor import MAP_AXES, Phases

_CHANNELS_LAST = (1, 2)
Kind = Literal["map", "tokens", "scores"]


@dataclass(frozen=True)
class Interpretation:
    """What a form says at every image size."""

    kind: Kind
    step: Steps
    axes: Pair


@dataclass(frozen=True)
class Form:
    """How one output of the original lies on the image."""

    kind: Kind
    grid: Grid
    axes: Pair = MAP_AXES  # of a map's rows and columns
    leading: int = 0  # the tokens before the map's

    @property
    def reading(self) -> Interpretation:
        return Interpretation(self.kind, self.grid.step, self.axes)

    def denser(self, density: Pair) -> "Form":
        size = self.grid.size[0] * density[0], self.grid.size[1] * density[1]
        return replace(self, grid=replace(self.grid, size=size))

    def following(self, image: torch.Tensor) -> "Form":
        """Tokens do not show their rows and columns. In a graph for any size, these follow from the image's."""
        if self.kind != "tokens" or not has_symbols(image.shape[2:]):
            return self
        axes = zip(self.grid.size, image.shape[2:], self.grid.stride)
        rows, cols = (length // step + (count - example(length) // step) for count, length, step in axes)
        return replace(self, grid=replace(self.grid, size=(rows, cols)))

    def as_map(self, values: torch.Tensor) -> torch.Tensor:
        """With the rows and columns last. Scores are one position."""
        if self.kind == "tokens":
            trailing = example(values.shape[1]) - self.leading - example(self.grid.positions)
            return values[:, self.leading : -trailing or None].mT.unflatten(2, self.grid.size)
        if self.kind == "scores":
            return values if values.dim() == 4 and values.shape[2:] == (1, 1) else values[..., None, None]
        is_last = self.axes == (values.dim() - 2, values.dim() - 1)
        return values if is_last else values.movedim(self.axes, (-2, -1))

    def from_map(self, positions: torch.Tensor, like: torch.Tensor) -> torch.Tensor:
        """Undoes `as_map`. Class and register tokens are those of `like`."""
        if self.kind == "tokens":
            before, after = like[:, : self.leading], like[:, self.leading + self.grid.positions :]
            return torch.cat([before, positions.flatten(2).mT, after], 1)
        is_last = self.kind == "scores" or self.axes == (positions.dim() - 2, positions.dim() - 1)
        return positions if is_last else positions.movedim((-2, -1), self.axes)

    def grown(self, shape: torch.Size, pixels: Pair) -> list[int]:
        """The shape on an image that is so many pixels larger, which must be whole strides."""
        rows, cols = (int(count / step) for count, step in zip(pixels, self.grid.step))
        grown = list(shape)
        if self.kind == "map":
            grown[self.axes[0]] += rows
            grown[self.axes[1]] += cols
        elif self.kind == "tokens":
            grown[1] += (self.grid.size[0] + rows) * (self.grid.size[1] + cols) - self.grid.positions
        return grown


def _maps_of_four_axes(tensor: Phases, atlas: Atlas) -> list[Form]:
    latest = tensor.place.grid
    channels_last = tensor.run.request.channels_last
    layouts = {None: (MAP_AXES, _CHANNELS_LAST), False: (MAP_AXES,), True: (_CHANNELS_LAST,)}[channels_last]
    sizes = {axes: (tensor.extent[axes[0]], tensor.extent[axes[1]]) for axes in layouts}
    for find in (atlas.known_map, atlas.of_map):
        forms = [Form("map", grid, axes) for axes, size in sizes.items() if (grid := find(size, latest))]
        forms = [form for form in forms if all(step.denominator == 1 for step in form.grid.step)]
        if latest and len(forms) > 1:  # as where 7 x 768 could be a map too, with other strides down and across
            aspect = latest.step[0] / latest.step[1]
            forms = [form for form in forms if form.grid.step[0] / form.grid.step[1] == aspect]
        if forms:
            return forms
    return []


def _forms_of_three_axes(tensor: Phases, atlas: Atlas) -> list[Form]:
    extent = tensor.extent
    latest = tensor.place.grid
    forms = []
    if grid := atlas.of_tokens(extent[1], latest):
        forms.append(Form("tokens", grid, leading=atlas.leading_tokens * (extent[1] > grid.positions)))
    if grid := atlas.known_map((extent[1], extent[2]), latest):
        forms.append(Form("map", grid, (1, 2)))
    return forms


def _is_attention(tensor: Phases) -> bool:
    """Whether its last two axes both run over the tokens."""
    grid = tensor.place.grid
    extra = tensor.run.atlas.extra_tokens
    return grid is not None and grid.positions > 1 and tensor.extent[-2:] == (grid.positions + extra,) * 2


def as_scores(tensor: Phases) -> Form | None:
    place = tensor.place
    request = tensor.run.request
    grid = tensor.run.atlas.of_scores(place.grid)
    if grid is None:
        return None
    # What has lost its order and shows no stride beyond the last map's may well hide one.
    wanted = request.output_stride or (2, 1)
    is_finer = grid.step != wanted and grid.step[0] <= wanted[0] and grid.step[1] <= wanted[1]
    may_hide_a_stride = not place.pooled and grid is place.grid and is_finer
    return None if may_hide_a_stride else Form("scores", grid)


def likeliest_form(tensor: Phases) -> Form | None:
    """None if nothing fits, or two forms fit equally well."""
    place = tensor.place
    extent = tensor.extent
    atlas = tensor.run.atlas.copy()
    if place.axes:
        return Form("map", place.grid, place.axes) if place.grid else None
    one_position = len(extent) == 4 and extent[2:] == (1, 1) and bool(place.grid and place.grid.positions > 1)
    is_statistic = one_position or (place.pooled and extent[2:] == (1, 1))
    if len(extent) >= 4 and not is_statistic and not _is_attention(tensor):
        forms = _maps_of_four_axes(tensor, atlas) if len(extent) == 4 and not place.pooled else []
        return forms[0] if len(forms) == 1 else None
    forms = _forms_of_three_axes(tensor, atlas) if len(extent) == 3 and not place.pooled else []
    return forms[0] if forms else as_scores(tensor)


def possible_maps(tensor: Phases) -> list[Form]:
    """Every form with positions that fits the tensor's shape, the likeliest first."""
    atlas = tensor.run.atlas.copy()
    likeliest = likeliest_form(tensor)
    forms = [likeliest] if likeliest and likeliest.kind != "scores" else []
    if not tensor.place.axes and len(tensor.extent) in (3, 4):
        forms += (_forms_of_three_axes if len(tensor.extent) == 3 else _maps_of_four_axes)(tensor, atlas)
    layouts = [form.axes for form in forms if form.kind == "map"] or [MAP_AXES, _CHANNELS_LAST]
    for cols, rows in layouts if len(tensor.extent) == 4 else ():
        if grid := atlas.known_map((tensor.extent[rows], tensor.extent[cols]), tensor.place.grid):
            forms.append(Form("map", grid, (rows, cols)))  # transposed
    return forms


def is_guess(tensor: Phases) -> bool:
    """Whether its form rests on sizes, and not on the operations that led to it."""
    place = tensor.place
    if place.period != APART or place.pooled:
        return False
    return not place.axes or tensor.run.atlas.has_guessed


def form_with(tensor: Phases, reading: Interpretation) -> Form | None:
    if reading.kind == "scores":
        return Form("scores", Grid((1, 1), reading.step))
    return next((form for form in possible_maps(tensor) if form.reading == reading), None)
