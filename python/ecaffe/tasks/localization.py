"""SCDA (Wei, Luo, Wu and Zhou): the main object is where the last map's sum over channels is above its mean."""

from pathlib import Path

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray
from PIL import Image, ImageDraw

from ecaffe.datasets.cub import Box
from ecaffe.errors import EcaffeError
from ecaffe.graph import graph
from ecaffe.graph.geometry import Size
from ecaffe.graph.prototxt import NetFile
from ecaffe.inference.predictor import Engine
from ecaffe.runtime import network, pictures
from ecaffe.runtime.caffemodel import Array, Weights
from ecaffe.runtime.pictures import Picture, Preprocessing

Mask = NDArray[np.bool_]

LONGEST_SHORT_SIDE = 700


def object_mask(evidence: Array, size: Size, largest: bool) -> Mask:
    cells = evidence > evidence.mean()
    labels, count = scipy.ndimage.label(cells, np.ones((3, 3)))
    if largest and count:
        cells = labels == 1 + np.bincount(labels.ravel())[1:].argmax()
    return np.asarray(Image.fromarray(cells.astype(np.float32)).resize(size[::-1], Image.Resampling.BILINEAR)) > 0.5


def box_of(mask: Mask) -> Box:
    """An empty mask gives the whole picture."""
    rows, cols = (np.flatnonzero(mask.any(axis) | ~mask.any()) for axis in (1, 0))
    return int(cols[0]), int(rows[0]), int(cols[-1] - cols[0] + 1), int(rows[-1] - rows[0] + 1)


def iou(a: Box, b: Box) -> float:
    width, height = (max(min(a[i] + a[i + 2], b[i] + b[i + 2]) - max(a[i], b[i]), 0) for i in (0, 1))
    return width * height / (a[2] * a[3] + b[2] * b[3] - width * height)


def overlay(picture: Picture, mask: Mask, truth: Box | None = None) -> Picture:
    """The mask in red with its box in yellow, and any true box in green."""
    picture = pictures.shown(picture)
    image = Image.fromarray(np.where(mask[..., None], picture // 2 + np.array([127, 0, 0], np.uint8), picture))
    for box, colour in ((truth, "lime"), (box_of(mask), "yellow")):
        if box:
            corners = (box[0], box[1], box[0] + max(box[2] - 1, 0), box[1] + max(box[3] - 1, 0))
            ImageDraw.Draw(image).rectangle(corners, outline=colour, width=max(min(mask.shape) // 120, 1))
    return np.asarray(image)


class Localizer:
    """`trunk` ends in the map. With no `size`, a picture keeps its own, up to a shorter side of 700."""

    def __init__(
        self, trunk: NetFile, weights: Weights, size: Size | None, largest: bool, precision: str = "float32"
    ) -> None:
        self.net, self.size, self.largest, self.preprocess = trunk, size, largest, Preprocessing.of(trunk)
        self.engine = Engine(trunk, network.predicting(graph.resolve(trunk, size).nodes), weights, precision)
        self.output = self.engine.nodes[-1].tops[0]

    def _input_size(self, own: Size) -> Size:
        least = 2 * self.output.axes[0].period  # so that there are cells to choose among
        scale = max(min(LONGEST_SHORT_SIDE / min(own), 1), least / min(own))
        return self.size or (round(own[0] * scale), round(own[1] * scale))

    def __call__(self, picture: Picture) -> Mask:
        own, blob = (picture.shape[0], picture.shape[1]), self.engine.inputs[0]
        fed = self.preprocess(pictures.resized(picture, self._input_size(own)), blob.channels)
        evidence = self.engine.run(fed, advice="Give a smaller --size.")[self.output][0].sum(0)
        if not np.isfinite(evidence).all():
            raise EcaffeError(f"{self.net.source}: the net's last map holds NaN or infinity. Check its weights.")
        return object_mask(evidence, own, self.largest)

    def describe(self, picture: Picture, target: Path | None) -> dict[str, float]:
        mask = self(picture)
        if target:
            pictures.write(f"{target}.overlay.jpg", overlay(picture, mask))
        return dict(zip(("x", "y", "width", "height"), box_of(mask)))
