"""The all-phases loss: the original's own head, trained on every phase of the dense scores at once."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.nn import functional

from ecaffe.errors import EcaffeError
from ecaffe.geometry import size_text
from ecaffe.torch.phases.shifts import axis_shifts
from ecaffe.torch.phases.trees import named_tensors
from ecaffe.torch.planning.plans import Plan

Criterion = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
MARK = "_ecaffe_lattice"


def marked(result: Any, plan: Plan) -> Any:
    """Leaves each dense output's stride, output stride and alignment on it, for `phases_loss`."""
    for name, output in named_tensors(result).items():
        layout = plan.layouts.get(name)
        if layout is None or layout.averaged:
            continue
        stride = layout.form.grid.stride
        step = layout.step
        if stride[0] == stride[1] and step[0] == step[1]:
            setattr(output, MARK, (stride[0], min(step[0], stride[0]), plan.aligned))
    return result


def interpolation(positions: int, pixels: int, first: float, step: float, like: torch.Tensor) -> torch.Tensor:
    """pixels x positions: bilinear, for positions that are centred on the pixels first + i * step."""
    places = ((torch.arange(pixels, device=like.device) - first) / step).clamp(0, positions - 1)
    distances = places[:, None] - torch.arange(positions, device=like.device)
    return (1 - distances.abs()).clamp(min=0).to(like.dtype)


def _check_sizes(scores: torch.Tensor, labels: torch.Tensor, stride: int, output_stride: int, is_told: bool) -> None:
    if min(stride, output_stride) < 1 or stride % output_stride:
        raise EcaffeError(f"Output stride {output_stride} does not divide the stride, {stride}. Give the modules' own.")
    opening = f"Scores of {size_text(scores.shape)} at output stride {output_stride} do not fit labels of"
    opening += f" {size_text(labels.shape)}."
    fits = scores.dim() == 4 and labels.dim() in (3, 4) and min(scores.shape[2:]) >= stride // output_stride
    covered = [(positions * output_stride, pixels) for positions, pixels in zip(scores.shape[2:], labels.shape[-2:])]
    if not fits or any(length > pixels + 2 * stride for length, pixels in covered):
        raise EcaffeError(f"{opening} Give the scores before any upsampling, and batch x height x width labels.")
    if not is_told and not all(
        0.5 * pixels < length - output_stride < 1.5 * pixels + stride for length, pixels in covered
    ):
        raise EcaffeError(f"{opening} Give the original's stride= and the dense module's output_stride=.")


def phases_loss(
    scores: torch.Tensor,
    labels: torch.Tensor,
    *,
    stride: int | None = None,
    output_stride: int | None = None,
    align: bool | None = None,
    center: float | None = None,
    ignore_index: int = 255,
    criterion: Criterion | None = None,
) -> torch.Tensor:
    """The mean, over the phases, of the loss that the original would have with that phase's scores.

    What a dense module returns tells its own `stride`, `output_stride` and `align`. For any other scores, as after a
    head that follows the module, they are 32, 8 and False unless given.

    Args:
        scores: the dense module's, batch x classes x rows x columns.
        labels: batch x height x width, at the image's size; or with a channel axis, if the criterion takes one.
        stride: the original's.
        output_stride: the dense module's.
        align: whether the dense module is aligned.
        center: the pixel on which the original's head puts its first position. The default, (stride - 1) / 2, is
            that of `interpolate(scores, scale_factor=stride, mode="bilinear")`.
        ignore_index: the label that counts for nothing in the default criterion.
        criterion: takes scores at the labels' size, and the labels. The default is the cross entropy.

    Example:
        ecaffe.torch.phases_loss(dense(images), masks, criterion=torch.nn.CrossEntropyLoss(weights)).backward()
    """
    is_told = output_stride is not None or hasattr(scores, MARK)
    known = getattr(scores, MARK, (32, 8, False))
    stride = known[0] if stride is None else stride
    output_stride = known[1] if output_stride is None else output_stride
    _check_sizes(scores, labels, stride, output_stride, is_told)
    criterion = criterion or partial(functional.cross_entropy, ignore_index=ignore_index)
    center = (stride - 1) / 2 if center is None else center
    count = stride // output_stride
    (height, width) = labels.shape[-2:]
    shifts = axis_shifts(count, output_stride, known[2] if align is None else align)
    losses = []
    for row in range(count):
        for col in range(count):
            phase = scores[..., row::count, col::count]
            down = interpolation(phase.shape[2], height, center + shifts[row], stride, scores)
            across = interpolation(phase.shape[3], width, center + shifts[col], stride, scores)
            losses.append(criterion(down @ phase @ across.T, labels))
    return torch.stack(losses).mean()
