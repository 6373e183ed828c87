"""The all-phases loss: the original's own head, trained on every phase of the dense scores at once."""

import torch
from torch.nn import functional

from ecaffe.errors import EcaffeError
from ecaffe.graph.geometry import size_text


def _interpolation(cells: int, pixels: int, first: float, step: int, like: torch.Tensor) -> torch.Tensor:
    """pixels x cells: bilinear, for cells that are centred on the pixels first + i * step."""
    positions = ((torch.arange(pixels, device=like.device) - first) / step).clamp(0, cells - 1)
    distances = positions[:, None] - torch.arange(cells, device=like.device)
    return (1 - distances.abs()).clamp(min=0).to(like.dtype)


def phases_loss(
    scores: torch.Tensor,
    labels: torch.Tensor,
    *,
    stride: int = 32,
    output_stride: int = 8,
    center: float | None = None,
    ignore_index: int = 255,
) -> torch.Tensor:
    """The mean, over the phases, of the cross entropy that the original would have with that phase's scores.

    Args:
        scores: the dense module's, batch x classes x rows x columns.
        labels: batch x height x width, at the picture's size.
        stride: the original's.
        output_stride: the dense module's.
        center: the pixel on which the original's head puts its first cell. The default, (stride - 1) / 2, is
            that of `interpolate(scores, scale_factor=stride, mode="bilinear")`.
        ignore_index: the label that counts for nothing.

    Example:
        ecaffe.torch.phases_loss(dense(pictures), masks).backward()
    """
    if min(stride, output_stride) < 1 or stride % output_stride:
        raise EcaffeError(f"Output stride {output_stride} does not divide the stride, {stride}. Give the modules' own.")
    count = stride // output_stride
    fits = scores.dim() == 4 and labels.dim() == 3 and min(scores.shape[2:]) >= count
    if not fits or any(
        n * output_stride > pixels + 2 * stride for n, pixels in zip(scores.shape[2:], labels.shape[1:])
    ):
        raise EcaffeError(
            f"Scores of {size_text(scores.shape)} at output stride {output_stride} do not fit labels of "
            f"{size_text(labels.shape)}. Give the scores before any upsampling, and batch x height x width labels."
        )
    center = (stride - 1) / 2 if center is None else center
    losses = []
    for row in range(count):
        for col in range(count):
            phase = scores[..., row::count, col::count]
            down = _interpolation(phase.shape[2], labels.shape[1], center + row * output_stride, stride, scores)
            across = _interpolation(phase.shape[3], labels.shape[2], center + col * output_stride, stride, scores)
            losses.append(functional.cross_entropy(down @ phase @ across.T, labels, ignore_index=ignore_index))
    return torch.stack(losses).mean()
