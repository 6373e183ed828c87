"""SCDA (Wei, Luo, Wu and Zhou): the main object is where the last map's sum over channels is above its mean."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from ecaffe import images
from ecaffe.arrays import Array, ImageArray
from ecaffe.geometry import Placement, Size, place_on_image
from ecaffe.paper.localization.cub import Box

Mask = NDArray[np.bool_]


def object_mask(evidence: Array, placements: Sequence[Placement], size: Size, largest: bool) -> Mask:
    """`placements` say where the rows and the columns of `evidence` lie on an image of this size."""
    chosen = evidence > evidence.mean()
    components, count = scipy.ndimage.label(chosen, np.ones((3, 3)))
    if largest and count:
        chosen = components == 1 + np.bincount(components.ravel())[1:].argmax()
    return place_on_image(chosen.astype(np.float32), placements, size) > 0.5


def box_of(mask: Mask) -> Box:
    """An empty mask gives the whole image."""
    rows, cols = (np.flatnonzero(mask.any(axis) | ~mask.any()) for axis in (1, 0))
    return int(cols[0]), int(rows[0]), int(cols[-1] - cols[0] + 1), int(rows[-1] - rows[0] + 1)


def iou(a: Box, b: Box) -> float:
    width, height = (max(min(a[i] + a[i + 2], b[i] + b[i + 2]) - max(a[i], b[i]), 0) for i in (0, 1))
    return width * height / (a[2] * a[3] + b[2] * b[3] - width * height)


def overlay(image: ImageArray, mask: Mask, truth: Box | None = None) -> ImageArray:
    """The mask in red with its box in yellow, and any true box in green."""
    image = images.shown(image)
    canvas = Image.fromarray(np.where(mask[..., None], image // 2 + np.array([127, 0, 0], np.uint8), image))
    for box, colour in ((truth, "lime"), (box_of(mask), "yellow")):
        if box:
            corners = (box[0], box[1], box[0] + max(box[2] - 1, 0), box[1] + max(box[3] - 1, 0))
            ImageDraw.Draw(canvas).rectangle(corners, outline=colour, width=max(min(mask.shape) // 120, 1))
    return np.asarray(canvas)


class ObjectFinder(Protocol):
    size: Size | None  # that images are resized to
    largest: bool  # only the mask's largest part counts

    def __call__(self, image: ImageArray) -> Mask: ...
