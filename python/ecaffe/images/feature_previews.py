"""Shows feature maps as colours."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ecaffe.arrays import ImageArray
from ecaffe.images.editing import shown

_MOST_SAMPLES = 20_000  # of the pixels that the principal components are found on
_PREVIEW_SIDE = 1024


def principal_colours(maps: Sequence[NDArray[Any]]) -> list[NDArray[np.uint8]]:
    """Each map, channels x rows x columns, as an image of the first one's three principal components."""
    first = maps[0].reshape(len(maps[0]), -1)
    chosen = np.random.default_rng(0).permutation(first.shape[1])[:_MOST_SAMPLES]
    samples = first[:, chosen].astype(np.float32)
    mean = samples.mean(1, keepdims=True)
    samples -= mean
    directions = np.linalg.eigh(samples @ samples.T)[1][:, ::-1][:, np.arange(3) % len(samples)]
    low, high = np.percentile(samples.T @ directions, (1, 99), axis=0)
    coloured = []
    for values in maps:
        rows = [(row - mean).T @ directions for row in values.transpose(1, 0, 2)]  # no copy of a large map
        shares = (np.stack(rows) - low) / np.maximum(high - low, 1e-12)
        coloured.append((255 * shares.clip(0, 1)).astype(np.uint8))
    return coloured


def preview(image: ImageArray, original: NDArray[Any], dense: NDArray[Any]) -> Image.Image:
    """Side by side: the image, the original's own map, and the pixel features."""
    scale = min(_PREVIEW_SIDE / max(image.shape[:2]), 1)
    size = max(round(image.shape[1] * scale), 1), max(round(image.shape[0] * scale), 1)
    fine, coarse = principal_colours([dense, original])
    panels = [
        Image.fromarray(shown(image)).resize(size, Image.Resampling.BILINEAR),
        Image.fromarray(coarse).resize(size, Image.Resampling.NEAREST),
        Image.fromarray(fine).resize(size, Image.Resampling.BILINEAR),
    ]
    return Image.fromarray(np.hstack([np.asarray(panel) for panel in panels]))
