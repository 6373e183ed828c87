"""Caffe nets as the tasks' models."""

import numpy as np

from ecaffe import images
from ecaffe.arrays import Array, ImageArray
from ecaffe.caffe.graph import framing, graph
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.inference import tiling
from ecaffe.caffe.inference.endings import ending_of, with_one_output
from ecaffe.caffe.inference.predictor import Runner
from ecaffe.caffe.runtime import network
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import fit
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob, Placement, Size, place_on_image, shrunk_size, size_text
from ecaffe.images.preprocessing import View
from ecaffe.tasks.model import Model, Region, Tiles

_SUGGESTED_TILE = 512


class ImageModel(Model):
    """Runs a net on the image at the net's own size."""

    def __init__(self, net: NetFile, weights: Weights, precision: str = "float32") -> None:
        net = with_one_output(net, is_a_map=False)
        self.runner = Runner(net, network.predicting(graph.resolve(net).nodes), weights, precision)
        nodes = self.runner.nodes
        inputs = self.runner.inputs
        if len(inputs) != 1 or not inputs[0].axes or len(nodes[-1].tops[0].dims) < 2:
            raise EcaffeError(f"{net.source}: the net must take one image and give scores. Use its deploy prototxt.")
        self._input = inputs[0]
        self._output = nodes[-1].tops[0]
        self._preprocess = self.runner.preprocessing
        self._view = View.of(net)
        super().__init__(net.source, net.records, self._output.channels, self.runner.notes)

    def scores(self, image: ImageArray) -> Array:
        fed = self._preprocess(self._view(image, self._input.size), self._input.channels)
        found = np.asarray(self.runner.run(fed)[self._output].reshape(self.outputs, -1).mean(1))
        if not np.isfinite(found).all():
            raise EcaffeError(f"{self.source}: its scores are NaN. Check its weights and the image's range.")
        return found


def _longest_side(net: NetFile) -> int:
    """What its training images were shrunk to; 0 if they were not."""
    longest = net.records.get("scale", {}).get("longest", 0)
    if type(longest) is not int or longest < 0:
        raise EcaffeError(f"{net.source}: its 'scale' needs a whole number as 'longest'. Repair or remove it.")
    return longest


class PixelModel(Model):
    def __init__(self, net: NetFile, weights: Weights, precision: str = "float32") -> None:
        net = with_one_output(net, is_a_map=True)
        self._net = net
        self._longest = _longest_side(net)
        self.framings = framing.framings(net)
        self._ending = ending_of(network.predicting(graph.resolve(net).nodes))
        self.runner = Runner(net, self._ending.nodes, weights, precision)
        self._preprocess = self.runner.preprocessing
        if len(self.runner.inputs) != 1:
            raise EcaffeError(f"{net.source}: the net must take one image and score each pixel. Give it an FCN head.")
        self._output = self._ending.nodes[-1].tops[0]
        self.is_multi_label = self._ending.is_multi_label
        super().__init__(net.source, net.records, self._ending.classes, self.runner.notes)
        if self._output.channels == 1 and self._ending.gives != "labels":
            self.note("The net has one channel, which is read as class 1 where its probability is over a half.")
        if self.is_multi_label:
            self.note(f"Each class has a sigmoid. Where none is over a half, the label is {self.outputs - 1}.")
        for node in self._ending.nodes:
            if node.type == "Deconvolution" and not fit([node], weights).layers[node.name][0].any():
                raise node.layer.error(
                    f"its weights in {weights.source} are all zero, so every image would come out black. "
                    "Fill it bilinear and train again."
                )

    def _framed_size(self, image: ImageArray) -> Size:
        """A size that the net takes, and at which it scores every pixel of the image."""
        rows, cols = (frame.input_for(length) for frame, length in zip(self.framings, image.shape))
        return rows, cols

    def _scores(self, image: ImageArray, read: Region) -> Array:
        """`read` is a part of the frame, which mirrors the image out as far as it needs to."""
        spans = [(part.start - frame.before, part.stop - frame.before) for part, frame in zip(read, self.framings)]
        framed = images.mirrored_part(image, spans)
        size = framed.shape[0], framed.shape[1]
        advice = f"Add --tile {_SUGGESTED_TILE} (or less), which works in bounded memory."
        batch = self._preprocess(framed, self.runner.inputs[0].channels)
        output = np.asarray(self.runner.run(batch, advice=advice)[self._output][0])
        if any(got < n - x.before - x.after for got, n, x in zip(output.shape[1:], size, self.framings)):
            raise EcaffeError(
                f"{self.source}: it gives {size_text(output.shape[1:])} scores for an image of {size_text(size)}. "
                "End it with a Crop to the image, after enough padding for any size."
            )
        return self._ending.scores(output)

    def _scores_at_own_size(self, image: ImageArray) -> Array:
        rows, cols = self._framed_size(image)
        return self._scores(image, (slice(0, rows), slice(0, cols)))[:, : image.shape[0], : image.shape[1]]

    def scores(self, image: ImageArray) -> Array:
        """The net sees the image at the scale of its training; the logits are then enlarged to the image."""
        own = image.shape[0], image.shape[1]
        seen = shrunk_size(own, self._longest)
        if seen == own:
            return self._scores_at_own_size(image)
        logits = self._scores_at_own_size(images.resized(image, seen))
        return place_on_image(logits, [Placement(0, 1).resized(old, new) for old, new in zip(seen, own)], own)

    def _local_output(self, size: Size) -> Blob | None:
        """At this size, if each of its positions depends on nearby pixels alone."""
        placed = graph.place(graph.variants(self._net)[0], size)
        if placed.stop:
            return None
        nodes = network.predicting(placed.nodes)[: len(self._ending.nodes)]
        output = nodes[-1].tops[0]
        return None if any(node.whole_map for node in nodes) or any(axis.everywhere for axis in output.axes) else output

    def exact_tiles(self, image: ImageArray, tile: int) -> Tiles | None:
        if 0 < self._longest < max(image.shape[:2]):  # shrunk, it is no larger than a training image
            return iter([((slice(None), slice(None)), self.scores(image))])
        whole = self._framed_size(image)
        periods = [axis.period for axis in self._output.axes]
        output = self._local_output(whole)
        if output is None:  # a decoder that resizes to its skips is local only where the sizes halve evenly
            rows, cols = (-(-length // period) * period for length, period in zip(whole, periods))
            whole = (rows, cols)
            output = self._local_output(whole)
            if output is None:
                return None
            self.note(
                f"This net's tiles are exact only on multiples of {size_text(periods)} pixels, so other images are "
                "mirrored out to one. The result is that of the mirrored image in one piece."
            )
        parts = tiling.tiles((image.shape[0], image.shape[1]), whole, tile, output, self.framings)
        return ((place, self._scores(image, read)[(slice(None), *kept)]) for read, kept, place in parts)
