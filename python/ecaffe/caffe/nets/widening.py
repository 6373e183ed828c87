"""Lets a net that was trained on RGB take images of more bands."""

from dataclasses import replace

import numpy as np

from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.graph.schema import copy_of
from ecaffe.caffe.runtime.caffemodel import Weights


def widened(net: NetFile, weights: Weights, bands: int) -> tuple[NetFile, list[str]]:
    """Each new band gets the mean of the first layer's filters, and all are scaled to keep their sum.

    It changes `weights`, and returns the net and notes.
    """
    placed = graph.resolve(net)
    source = placed.nodes[0]
    image = placed.nodes[0].tops[0]
    if bands <= 3 or image.channels == bands:
        return net, []
    readers = [node for node in placed.nodes if image in node.bottoms and node.type not in ("Crop", "Interp", "Resize")]
    for node in readers:
        filters = weights.layers.get(node.name)
        if (
            node.type not in ("Convolution", "EConv")
            or node.layer.proto.convolution_param.group > 1
            or image.channels > bands
        ):
            raise node.layer.error(f"it cannot be widened from {image.channels} bands to {bands}. Choose with --bands.")
        if filters and filters[0].ndim == 4 and filters[0].shape[1] == image.channels:
            added = filters[0].mean(1, keepdims=True).repeat(bands - image.channels, 1)
            weights.layers[node.name] = [
                np.concatenate([filters[0], added], 1) * np.float32(image.channels / bands),
                *filters[1:],
            ]
    proto = copy_of(source.layer.proto)
    proto.type = "Input"
    proto.input_param.ClearField("shape")
    proto.input_param.shape.add(dim=[1, bands, *placed.size])
    layers = [replace(layer, proto=proto) if layer is source.layer else layer for layer in net.layers]
    names = " and ".join(f"'{node.name}'" for node in readers)
    return replace(net, layers=layers), [
        f"The images have {bands} bands: the first layer, {names}, is widened from {image.channels}."
    ]
