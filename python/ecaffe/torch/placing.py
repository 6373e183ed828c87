"""`geometry.place_on_image` for tensors. It is two products, so it has a gradient and can be exported."""

from collections.abc import Sequence

import torch

from ecaffe.geometry import Placement


def _interpolation(placement: Placement, positions: int, pixels: int, like: torch.Tensor) -> torch.Tensor:
    """Return the bilinear weights, pixels x positions."""
    places = (torch.arange(pixels, device=like.device) - placement.first) / placement.step
    distances = places.clamp(0, positions - 1)[:, None] - torch.arange(positions, device=like.device)
    return (1 - distances.abs()).clamp(min=0).to(like.dtype)


def place_on_image(feature_map: torch.Tensor, placements: Sequence[Placement], size: Sequence[int]) -> torch.Tensor:
    down = _interpolation(placements[0], feature_map.shape[-2], size[0], feature_map)
    across = _interpolation(placements[1], feature_map.shape[-1], size[1], feature_map)
    return down @ feature_map @ across.T
