"""SCDA on a Caffe net's last map."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ecaffe import images
from ecaffe.arrays import Array, ImageArray
from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.inference.predictor import Runner
from ecaffe.caffe.runtime import network
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import fit
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob, Placement, Size, kernel_lean, useful_lean
from ecaffe.paper.localization.scda import Mask, box_of, object_mask, overlay

LONGEST_SHORT_SIDE = 700


def lean_of(original: NetFile, weights: Weights) -> list[float]:
    """Return by how many pixels, down and across, the trained kernels move the last map. See `useful_lean`."""
    nodes = network.predicting(graph.resolve(original).nodes)
    layers = fit(nodes, weights).layers
    paths: dict[Blob, list[Array]] = {}  # for each blob, the lean of each kernel on the longest way there
    for node in nodes:
        path = max((paths.get(bottom, []) for bottom in node.bottoms), key=len, default=[])
        if node.type in ("Convolution", "ConvolutionDepthwise") and node.windows:
            energy = np.square(layers[node.name][0]).sum((0, 1))  # rows x columns
            taps = [kernel_lean(energy.sum(1).tolist()), kernel_lean(energy.sum(0).tolist())]
            pixels = [float(axis.step) * window.spacing for axis, window in zip(node.input.axes, node.windows)]
            path = [*path, np.multiply(taps, pixels)]
        paths |= dict.fromkeys(node.tops, path)
    output = nodes[-1].tops[0]
    leans = sum(paths[output], np.zeros(2))
    return [useful_lean(float(lean), float(axis.center), float(axis.step)) for lean, axis in zip(leans, output.axes)]


class Localizer:
    """`trunk` ends in the map. With no `size`, an image keeps its own, up to a shorter side of 700."""

    def __init__(
        self,
        trunk: NetFile,
        weights: Weights,
        size: Size | None,
        largest: bool,
        precision: str = "float32",
        lean: Sequence[float] = (0, 0),
    ) -> None:
        self.net = trunk
        self.size = size
        self._lean = lean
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
        placements = [
            Placement(axis.placement.first + lean, axis.placement.step).resized(old, new)
            for axis, lean, old, new in zip(axes, self._lean, seen, own)
        ]
        return object_mask(evidence, placements, own, self.largest)

    def describe(self, image: ImageArray, source: object, target: Path | None) -> dict[str, object]:
        mask = self(image)
        if target:
            images.write(f"{target}.overlay.jpg", overlay(image, mask))
        return dict(zip(("x", "y", "width", "height"), box_of(mask)))
