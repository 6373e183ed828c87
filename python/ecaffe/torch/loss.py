"""The all-phases loss: the original's own head, trained on every phase of the dense logits at once."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch.nn import functional

from ecaffe.errors import EcaffeError
from ecaffe.geometry import Placement, pair_text, size_text
from ecaffe.torch.dense import Dense, whole_pair
from ecaffe.torch.phases.grids import Pair
from ecaffe.torch.phases.shifts import axis_shifts
from ecaffe.torch.placing import place_on_image

Criterion = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


@dataclass(frozen=True)
class _Geometry:
    stride: Pair
    output_stride: Pair
    align: bool


def _geometry_of(module: torch.nn.Module, logits: torch.Tensor) -> _Geometry:
    """Look among what the dense module has returned for a map of the logits' size."""
    found = set()
    for dense in (part for part in module.modules() if isinstance(part, Dense)):
        for plan in dense._engine.plans():
            for layout in plan.layouts.values():
                if layout.form.denser(layout.density).grid.size == logits.shape[2:] and not layout.averaged:
                    stride = layout.form.grid.stride
                    rows, cols = (own // count for own, count in zip(stride, layout.density))
                    found.add(_Geometry(stride, (rows, cols), plan.aligned))
    if len(found) != 1:
        count = "maps of two strides" if found else "no map"
        raise EcaffeError(
            f"The dense module has returned {count} of {size_text(logits.shape[2:])} positions. Give the logits before "
            "any upsampling; or, in place of the module, stride= and output_stride=."
        )
    return found.pop()


def _require_fitting(logits: torch.Tensor, labels: torch.Tensor, geometry: _Geometry) -> None:
    strides = list(zip(geometry.stride, geometry.output_stride))
    if any(stride % step for stride, step in strides):
        raise EcaffeError(
            f"Output stride {pair_text(geometry.output_stride)} does not divide the stride, "
            f"{pair_text(geometry.stride)}. Give the modules' own."
        )
    axes = zip(logits.shape[2:], labels.shape[-2:], strides)
    fits = all(stride <= positions * step <= pixels + 2 * stride for positions, pixels, (stride, step) in axes)
    if logits.dim() != 4 or labels.dim() not in (3, 4) or not fits:
        raise EcaffeError(
            f"Logits of {size_text(logits.shape)} at output stride {pair_text(geometry.output_stride)} do not fit "
            f"labels of {size_text(labels.shape)}. Give the logits before any upsampling, and batch x height x width "
            "labels."
        )


def phases_loss(
    scores: torch.Tensor,
    labels: torch.Tensor,
    dense: torch.nn.Module | None = None,
    *,
    stride: int | Pair | None = None,
    output_stride: int | Pair | None = None,
    align: bool | None = None,
    center: float | tuple[float, float] | None = None,
    ignore_index: int = 255,
    criterion: Criterion | None = None,
) -> torch.Tensor:
    """The mean, over the phases, of the loss that the original would have with that phase's logits.

    It must be told where the logits lie: by `dense`, or else by `stride` and `output_stride`.

    Args:
        scores: the logits, batch x classes x rows x columns: the dense module's, or a head's behind it.
        labels: batch x height x width, at the image's size; or with a channel axis, if the criterion takes one.
        dense: the dense module that the logits come from, or a model that holds it.
        stride: the original's; one number, or rows and columns.
        output_stride: the dense module's; one number, or rows and columns.
        align: whether the dense module is aligned. Default: as `dense` is, or else True.
        center: the pixel on which the original's head puts its first position. The default, (stride - 1) / 2, is
            that of `interpolate(scores, scale_factor=stride, mode="bilinear")`.
        ignore_index: the label that counts for nothing in the default criterion.
        criterion: takes logits at the labels' size, and the labels. The default is the cross entropy.

    Example:
        ecaffe.torch.phases_loss(dense(images), masks, dense, criterion=torch.nn.CrossEntropyLoss(weights)).backward()
    """
    if dense is not None and (stride, output_stride, align) == (None, None, None):
        geometry = _geometry_of(dense, scores)
    elif dense is None and stride is not None and output_stride is not None:
        geometry = _Geometry(
            whole_pair("stride", stride), whole_pair("output_stride", output_stride), align is not False
        )
    else:
        raise EcaffeError(
            "phases_loss must know where the logits lie. Give the dense module, as in phases_loss(logits, labels, "
            "dense); or else stride= and output_stride=, and align=False if the module has that."
        )
    _require_fitting(scores, labels, geometry)
    criterion = criterion or partial(functional.cross_entropy, ignore_index=ignore_index)

    centres = center if isinstance(center, tuple) else (center, center)
    phases = []  # for each axis, where each of its phases lies
    for own, step, centre in zip(geometry.stride, geometry.output_stride, centres):
        first = (own - 1) / 2 if centre is None else centre
        phases.append([Placement(first + shift, own) for shift in axis_shifts(own // step, step, geometry.align)])

    losses = []
    for (row, down), (col, across) in itertools.product(*map(enumerate, phases)):
        phase = scores[..., row :: len(phases[0]), col :: len(phases[1])]
        losses.append(criterion(place_on_image(phase, [down, across], labels.shape[-2:]), labels))
    return torch.stack(losses).mean()
