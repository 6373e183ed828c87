"""A fixed bank of filters, as pixel classifiers such as ilastik use: what a backbone's patches are too coarse to see.

For each band and each scale it gives the blurred intensity, the strength of edges, and the Hessian's two eigenvalues,
which answer to lines and spots.
"""

import math

import torch
from torch.nn import functional

SIGMAS = (0.5, 1, 2, 4, 8)  # pixels
PER_SCALE = 4  # the intensity comes first
_REACH = 2.5  # sigmas


def filter_count(bands: int) -> int:
    return bands * len(SIGMAS) * PER_SCALE


def _blurred(images: torch.Tensor, sigma: float) -> torch.Tensor:
    bands = images.shape[1]
    radius = math.ceil(_REACH * sigma)
    bell = torch.exp(-0.5 * (torch.arange(-radius, radius + 1, device=images.device) / sigma) ** 2)
    kernel = (bell / bell.sum()).to(images.dtype).expand(bands, 1, 1, -1)
    padded = functional.pad(images, [radius] * 4, mode="replicate")
    return functional.conv2d(functional.conv2d(padded, kernel, groups=bands), kernel.mT, groups=bands)


def _responses(blurred: torch.Tensor, sigma: float) -> list[torch.Tensor]:
    """Derivatives are times the scale, so that all scales have about one range."""
    padded = functional.pad(blurred, [1] * 4, mode="replicate")
    above, below = padded[..., :-2, 1:-1], padded[..., 2:, 1:-1]
    sideways = padded[..., 2:] - padded[..., :-2]
    edges = (sideways[..., 1:-1, :].square() + (below - above).square()).sqrt() * sigma
    down = above + below - 2 * blurred
    across = padded[..., 1:-1, :-2] + padded[..., 1:-1, 2:] - 2 * blurred
    mixed = (sideways[..., 2:, :] - sideways[..., :-2, :]) / 2
    trace = down + across
    spread = ((down - across).square() + mixed.square()).sqrt()
    return [blurred, edges, (trace + spread) * sigma**2, (trace - spread) * sigma**2]


def filtered(images: torch.Tensor) -> torch.Tensor:
    """batch x bands x height x width -> batch x (scales x responses x bands) x height x width"""
    responses = []
    blurred = images
    so_far = 0.0
    for sigma in SIGMAS:
        blurred = _blurred(blurred, math.sqrt(sigma**2 - so_far**2))
        responses += _responses(blurred, sigma)
        so_far = sigma
    return torch.cat(responses, 1)
