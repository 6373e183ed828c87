"""What a segmenter's output means: scores, probabilities or labels; for each class, or for the foreground alone."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from ecaffe.arrays import Array
from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.layers.upsampling import is_fixed_bilinear
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.runtime import network

_KEEP_THE_ORDER = ("ArgMax", "LogSoftmax", "Sigmoid", "Softmax", "Split")  # the best class stays the best
_ONLY_MOVE = ("Crop", "EdgePad", "Interp", "Pad", "Resize", "Split")
_TINY = np.float32(1e-30)


@dataclass(frozen=True)
class Ending:
    nodes: list[Node]  # the layers that are run
    gives: Literal["scores", "probabilities", "labels"]
    classes: int
    is_multi_label: bool = False

    def scores(self, output: Array) -> Array:
        """classes x height x width, such that their softmax gives the probabilities."""
        if self.gives == "labels":
            return np.log(np.maximum(np.arange(self.classes)[:, None, None] == np.round(output), _TINY))
        if self.gives == "probabilities":
            against = np.log(np.maximum(1 - output, _TINY)) if len(output) == 1 or self.is_multi_label else 0
            output = np.asarray(np.log(np.maximum(output, _TINY)) - against, np.float32)
        if self.is_multi_label:  # the last class is for where every sigmoid says no
            return np.concatenate([output, np.zeros_like(output[:1])])
        return np.concatenate([np.zeros_like(output), output]) if len(output) == 1 else output


def _before_the_ending(nodes: list[Node]) -> list[Node]:
    while len(nodes) > 1 and nodes[-1].input in nodes[-2].tops:
        is_log_of_softmax = (nodes[-2].type, nodes[-1].type) == ("Softmax", "Log")
        if nodes[-1].type not in _KEEP_THE_ORDER and not is_log_of_softmax:
            break
        nodes = nodes[:-1]
    return nodes


def _gives_probabilities(node: Node) -> bool:
    clip = node.layer.proto.clip_param
    return node.type in ("HardSigmoid", "Sigmoid", "Softmax", "Threshold") or (clip.min, clip.max) == (0, 1)


def ending_of(whole: list[Node]) -> Ending:
    """A last softmax, sigmoid or ArgMax is left out. One that is resized afterwards has to run."""
    nodes = _before_the_ending(whole)
    makers = {top: node for node in nodes for top in node.tops}
    last = nodes[-1]
    channels = nodes[-1].tops[0].channels
    while (last.type in _ONLY_MOVE or is_fixed_bilinear(last)) and last.input in makers:
        last = makers[last.input]
    if last.type == "ArgMax":
        return Ending(nodes, "labels", last.input.channels)
    has_sigmoid = any(node.type == "Sigmoid" for node in (last, *whole[len(nodes) :]))
    gives: Literal["scores", "probabilities"] = "probabilities" if _gives_probabilities(last) else "scores"
    is_multi_label = has_sigmoid and channels > 1
    return Ending(nodes, gives, channels + 1 if is_multi_label else max(channels, 2), is_multi_label)


def with_one_output(net: NetFile, is_a_map: bool) -> NetFile:
    """Of several outputs, keep the last that is a map, or the last that is not."""
    placed = graph.resolve(net)
    nodes = network.predicting(placed.nodes)
    outputs = list(network.outputs_of(nodes))
    fitting = [blob for blob in outputs if (math.prod(blob.dims[2:]) > 1) == is_a_map]
    if len(outputs) < 2 or not fitting:
        return net
    others = set(nodes) - set(network.leading_to(nodes, fitting[-1]))
    dropped = [layer for layer, node in zip(placed.variant.layers, placed.nodes) if node in others]
    return replace(net, layers=[layer for layer in net.layers if layer not in dropped])


def without_ending(net: NetFile) -> NetFile:
    """For training, which takes the softmax itself."""
    placed = graph.resolve(net)
    whole = network.predicting(placed.nodes)
    ending = whole[len(_before_the_ending(whole)) :]
    dropped = [layer for layer, node in zip(placed.variant.layers, placed.nodes) if node in ending]
    return replace(net, layers=[layer for layer in net.layers if layer not in dropped])
