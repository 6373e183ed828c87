"""A trained net that labels every pixel of a picture."""

import numpy as np

from ecaffe.datasets.masks import PALETTE, Labels
from ecaffe.errors import EcaffeError, needing_extra
from ecaffe.graph import framing, graph
from ecaffe.graph.geometry import size_text
from ecaffe.graph.prototxt import NetFile
from ecaffe.inference.predictor import Engine
from ecaffe.runtime import network, tiling
from ecaffe.runtime.caffemodel import Array, Weights
from ecaffe.runtime.pictures import Picture, Preprocessing, Reading, mirrored, shown
from ecaffe.runtime.weights import fit

SUGGESTED_TILE = 512


def best_classes(scores: Array) -> Labels:
    """As argmax(0), which is slow along the first axis."""
    best, labels = scores[0].copy(), np.zeros(scores.shape[1:], np.min_scalar_type(len(scores)))
    for label, plane in enumerate(scores[1:], 1):
        np.putmask(labels, plane > best, label)
        np.maximum(best, plane, out=best)
    return labels


class Segmenter:
    def __init__(
        self, net: NetFile, weights: Weights, tile: int | None = None, crf: bool = False, precision: str = "float32"
    ) -> None:
        self.net, self.tile, self.crf = net, tile, crf
        self.preprocess, self.reading = Preprocessing.of(net), Reading.of(net)
        nodes = network.predicting(graph.resolve(net).nodes)
        nodes = nodes[:-1] if nodes[-1].type == "Softmax" else nodes
        self.engine = Engine(net, nodes, weights, precision)
        self.notes = self.engine.notes
        self.output = nodes[-1].tops[0]
        if len(self.engine.inputs) != 1:
            raise EcaffeError(f"{net.source}: the net must take one picture and score each pixel. Give it an FCN head.")
        self.framings = framing.framings(net)
        for node in nodes:
            if node.type == "Deconvolution" and not fit([node], weights).layers[node.name][0].any():
                raise node.layer.error(
                    f"its weights in {weights.source} are all zero, so every picture would come out black. "
                    "Fill it bilinear and train again."
                )
        named, void = map(net.records.get("segment", {}).get, ("classes", "void"))
        self.void = void if isinstance(void, int) else None
        self.classes: list[str] | None = (
            named if isinstance(named, list) and len(named) == self.output.channels else None
        )
        if tile is not None and (crf or tile < 1):
            raise EcaffeError(
                "--tile must be 1 or more, and cannot go with --crf, which links all pixels. Leave it out."
            )
        if tile and (any(node.whole_map for node in nodes) or any(axis.everywhere for axis in self.output.axes)):
            raise EcaffeError(
                f"{net.source}: the net pools over the whole picture or resizes by its size, so tiles would differ. "
                "Leave out --tile."
            )

    def _framed(self, picture: Picture) -> Picture:
        """Mirrored out to a size that the net takes, and at which it scores every pixel of the picture."""
        margins = [(x.before, x.input_for(n) - n - x.before) for x, n in zip(self.framings, picture.shape)]
        return mirrored(picture, margins)

    def _scores(self, framed: Picture) -> Array:
        size = framed.shape[0], framed.shape[1]
        advice = f"Add --tile {SUGGESTED_TILE} (or less), which gives the same result in bounded memory."
        batch = self.preprocess(framed, self.engine.inputs[0].channels)
        scores = np.asarray(self.engine.run(batch, advice=advice)[self.output][0])
        if any(got < n - x.before - x.after for got, n, x in zip(scores.shape[1:], size, self.framings)):
            raise EcaffeError(
                f"{self.net.source}: it gives {size_text(scores.shape[1:])} scores for a picture of {size_text(size)}. "
                "End it with a Crop to the picture, after enough padding for any size."
            )
        return scores

    def scores(self, picture: Picture) -> Array:
        """classes x height x width."""
        return self._scores(self._framed(picture))[:, : picture.shape[0], : picture.shape[1]]

    def __call__(self, picture: Picture) -> Labels:
        if self.crf:
            return self._with_crf(picture)
        size, framed = (picture.shape[0], picture.shape[1]), self._framed(picture)
        labels = np.empty(size, np.min_scalar_type(self.output.channels))
        for read, kept, place in tiling.tiles(size, self.tile, self.output, self.framings):
            labels[place] = best_classes(self._scores(framed[read])[(slice(None), *kept)])
        return labels

    def _with_crf(self, picture: Picture) -> Labels:
        """Krähenbühl and Koltun's fully connected CRF, with kernels in the range that DeepLab uses on VOC."""
        with needing_extra("crf", "--crf"):
            from pydensecrf import densecrf
        scores = self.scores(picture)
        classes, height, width = scores.shape
        crf = densecrf.DenseCRF2D(width, height, classes)
        crf.setUnaryEnergy(np.ascontiguousarray(scores.max(0) - scores).reshape(classes, -1))
        crf.addPairwiseGaussian(sxy=3, compat=3)
        crf.addPairwiseBilateral(sxy=50, srgb=5, rgbim=shown(picture).copy(), compat=4)
        return np.asarray(np.argmax(crf.inference(10), 0).reshape(height, width))


def coloured(labels: Labels) -> Picture:
    """In VOC's colours; void is its cream."""
    return PALETTE[labels.astype(np.int32) % 256]


def overlay(picture: Picture, labels: Labels) -> Picture:
    return shown(picture) // 2 + coloured(labels) // 2
