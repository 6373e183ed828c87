"""SCDA on a Caffe net's last map."""

from pathlib import Path

import numpy as np

from ecaffe import images
from ecaffe.arrays import ImageArray
from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.inference.predictor import Runner
from ecaffe.caffe.runtime import network
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Size
from ecaffe.paper.localization.scda import Mask, box_of, object_mask, overlay

LONGEST_SHORT_SIDE = 700


class Localizer:
    """`trunk` ends in the map. With no `size`, an image keeps its own, up to a shorter side of 700."""

    def __init__(
        self, trunk: NetFile, weights: Weights, size: Size | None, largest: bool, precision: str = "float32"
    ) -> None:
        self.net = trunk
        self.size = size
        self.largest = largest
        self.runner = Runner(trunk, network.predicting(graph.resolve(trunk, size).nodes), weights, precision)
        self.output = self.runner.nodes[-1].tops[0]

    def _input_size(self, own: Size) -> Size:
        least = 2 * self.output.axes[0].period  # so that there are positions to choose among
        scale = max(min(LONGEST_SHORT_SIDE / min(own), 1), least / min(own))
        return self.size or (round(own[0] * scale), round(own[1] * scale))

    def __call__(self, image: ImageArray) -> Mask:
        own = image.shape[0], image.shape[1]
        seen = self._input_size(own)
        fed = self.runner.preprocessing(images.resized(image, seen), self.runner.inputs[0].channels)
        evidence = self.runner.run(fed, advice="Give a smaller --size.")[self.output][0].sum(0)
        if not np.isfinite(evidence).all():
            raise EcaffeError(f"{self.net.source}: the net's last map holds NaN or infinity. Check its weights.")
        axes = self.runner.nodes_for([fed])[-1].tops[0].axes  # "same" padding moves them with the size
        placements = [axis.placement.resized(old, new) for axis, old, new in zip(axes, seen, own)]
        return object_mask(evidence, placements, own, self.largest)

    def describe(self, image: ImageArray, target: Path | None) -> dict[str, object]:
        mask = self(image)
        if target:
            images.write(f"{target}.overlay.jpg", overlay(image, mask))
        return dict(zip(("x", "y", "width", "height"), box_of(mask)))
