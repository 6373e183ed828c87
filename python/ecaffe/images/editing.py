"""Showing, writing, resizing and extending images."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ecaffe import files
from ecaffe.arrays import ImageArray
from ecaffe.geometry import Size


def shown(image: ImageArray) -> NDArray[np.uint8]:
    """For the eye: the first three bands, in 8 bits."""
    return np.asarray(image[..., :3].clip(0, 255), np.uint8)


def write(path: files.AnyPath, image: Image.Image | ImageArray, *, quickly: bool = False) -> None:
    """`quickly` gives a somewhat larger PNG in a fraction of the time."""
    options = {"compress_level": 1} if quickly else {}
    with files.replacing(path) as partial:
        (image if isinstance(image, Image.Image) else Image.fromarray(image)).save(partial, None, **options)


def resized(
    image: ImageArray, size: Size, box: tuple[float, float, float, float] | None = None, filter: str = "bilinear"
) -> ImageArray:
    """`box` is the part to take: left, top, right, bottom."""

    def by_pillow(values: ImageArray) -> ImageArray:
        return np.asarray(Image.fromarray(values).resize(size[::-1], Image.Resampling[filter.upper()], box))

    if image.dtype == np.uint8 and image.shape[2] == 3:
        return by_pillow(image)
    return np.dstack([by_pillow(band.astype(np.float32)) for band in image.transpose(2, 0, 1)])


def mirrored(image: ImageArray, margins: Sequence[tuple[int, int]]) -> ImageArray:
    """Extended by so many pixels before and after its rows, and its columns."""
    return np.pad(image, (*margins, (0, 0)), "symmetric") if np.any(margins) else image


def mirrored_part(image: ImageArray, spans: Sequence[tuple[int, int]]) -> ImageArray:
    """These rows and columns of the image as `mirrored` extends it. Only the part is copied."""
    if all(start >= 0 and stop <= length for (start, stop), length in zip(spans, image.shape)):
        return image[slice(*spans[0]), slice(*spans[1])]
    indices = []
    for (start, stop), length in zip(spans, image.shape):
        folded = np.arange(start, stop) % (2 * length)
        indices.append(np.minimum(folded, 2 * length - 1 - folded))
    return image[np.ix_(*indices)]
