"""Upsamples a map with the image as its guide. Nothing in it is trained.

1. Diffusion: again and again, each position takes the mean of its neighbours that have nearly its colour. A backbone's
   features leak over an object's edge; this pools each surface's own, and stops at the edge.
2. Joint bilateral upsampling (Kopf et al.): each pixel averages the nearby positions, those of its colour most.

The weights depend on the image alone, so both steps are linear in the map, and commute with a linear head.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch.nn import functional

from ecaffe.torch.pixel_features.blending import Blend, Kernel, Likeness, Spacing, Tiling, bands, leading

# Chosen on images held out of the training splits of VOC 2007 and CamVid. Lengths are in half strides of the
# original, and colours are in the units of `guide_colours`.
ROUNDS = 12
DIFFUSION_SPREAD = 1.0
DIFFUSION_REACH = 2
DIFFUSION_COLOUR = 0.015
UPSAMPLING_SPREAD = 0.75
UPSAMPLING_REACH = 2
UPSAMPLING_COLOUR = 0.05
UPSAMPLING_FLOOR = 0.01
HUE_GAIN = 3  # shade changes within a surface, and hue between surfaces
DARKEST = 0.03
_TILE = 8


def guide_colours(pooled: torch.Tensor, low: torch.Tensor, high: torch.Tensor) -> torch.Tensor:
    """Whatever the image's normalisation: each channel from 0 to 1, with differences in the dark enlarged."""
    lightened = (((pooled - low) / (high - low).clamp(min=1e-6)).clamp(min=0) + DARKEST).sqrt()
    grey = lightened.mean(1, keepdim=True)
    return grey + HUE_GAIN * (lightened - grey)


def _as_points(colours: torch.Tensor, spread: float) -> torch.Tensor:
    """batch x positions x channels, scaled so that a squared distance is a Gaussian's exponent."""
    return colours.flatten(2).mT.contiguous() / (spread * math.sqrt(2 * int(colours.shape[1])))


def _bell(distances: torch.Tensor, spread: float, reach: float) -> torch.Tensor:
    """A Gaussian, lowered to meet zero at its reach."""
    return (torch.exp(-distances.square() / (2 * spread**2)) - math.exp(-(reach**2) / (2 * spread**2))).clamp(min=0)


def _tent(distances: torch.Tensor) -> torch.Tensor:
    return (1 - distances).clamp(min=0)


def _diffused(values: torch.Tensor, colours: torch.Tensor, density: int) -> torch.Tensor:
    """`values` is batch x positions x channels."""
    height, width = colours.shape[2:]
    reach = math.ceil(DIFFUSION_REACH * density / 2) + 1
    kernel = partial(_bell, spread=DIFFUSION_SPREAD * density / 2, reach=reach)
    rows, cols = (Spacing(size, size).tiling(_TILE, reach, kernel, values.device) for size in (height, width))
    points = _as_points(colours, DIFFUSION_COLOUR)
    blends = [Blend(band, cols, Likeness(points, points, floor=0), values.dtype) for band in bands(rows, cols, values)]
    for _ in range(ROUNDS):
        parts = [blend(values) for blend in blends]
        values = leading(torch.cat(parts, 1) if len(parts) > 1 else parts[0], 1, height).flatten(1, 2)
    return values


def _resampled(values: torch.Tensor, rows: Tiling, cols: Tiling, likeness: Likeness | None) -> torch.Tensor:
    """batch x positions x channels -> batch x channels x rows x columns, band by band."""
    parts = list(bands(rows, cols, values))
    if len(parts) == 1:
        whole = Blend(rows, cols, likeness, values.dtype)(values)
        return leading(whole, 1, rows.point_count).permute(0, 3, 1, 2).contiguous()
    blended = (Blend(band, cols, likeness, values.dtype)(values).permute(0, 3, 1, 2) for band in parts)
    if torch.is_grad_enabled() and (values.requires_grad or (likeness and likeness.points.requires_grad)):
        return torch.cat(list(blended), 2)[:, :, : rows.point_count].contiguous()
    result = values.new_empty(len(values), values.shape[2], rows.point_count, cols.point_count)
    first = 0
    for band in blended:
        result[:, :, first : first + band.shape[2]] = band[:, :, : rows.point_count - first]
        first += band.shape[2]
    return result


@dataclass(frozen=True)
class Guide:
    pixels: torch.Tensor  # the image's mean over each position of the result
    positions: torch.Tensor  # and over each position of the map
    density: int  # the map's positions in one stride of the original


def upsampled(positions: torch.Tensor, rows: Spacing, cols: Spacing, guide: Guide | None) -> torch.Tensor:
    """With no guide it is bilinear."""
    values = positions.flatten(2).mT.contiguous()
    tile = min(max(round(2.3 / max(rows.spacing, cols.spacing)), 2), 16)  # about two positions
    kernel: Kernel = _tent
    reach = 1
    likeness = None
    if guide:
        low, high = guide.pixels.amin((2, 3), keepdim=True), guide.pixels.amax((2, 3), keepdim=True)
        own, theirs = (guide_colours(pooled, low, high) for pooled in (guide.pixels, guide.positions))
        values = _diffused(values, theirs, guide.density)
        unit = max(guide.density / 2, 1)
        reach = math.ceil(UPSAMPLING_REACH * unit)
        kernel = partial(_bell, spread=UPSAMPLING_SPREAD * unit, reach=reach)
        likeness = Likeness(_as_points(own, UPSAMPLING_COLOUR), _as_points(theirs, UPSAMPLING_COLOUR), UPSAMPLING_FLOOR)
    down, across = (axis.tiling(tile, reach, kernel, positions.device) for axis in (rows, cols))
    return _resampled(values, down, across, likeness)


def pooled(images: torch.Tensor, size: int | tuple[int, int]) -> torch.Tensor:
    """In float32 at least, as the weights turn on small differences."""
    exact = images.to(torch.promote_types(images.dtype, torch.float32))
    return functional.avg_pool2d(exact, size, ceil_mode=True, count_include_pad=False)
