"""Gives a net that scores some classes other ones, or the same in another order."""

from dataclasses import replace

import numpy as np

from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.layers.upsampling import bilinear_fields, is_fixed_bilinear
from ecaffe.caffe.graph.node import TYPES, Node
from ecaffe.caffe.graph.placed import Graph
from ecaffe.caffe.graph.prototxt import Layer, NetFile
from ecaffe.caffe.graph.schema import copy_of
from ecaffe.caffe.nets.builder import learning
from ecaffe.caffe.runtime.caffemodel import Weights


def _is_upsampler_of_scores(node: Node) -> bool:
    return node.type == "Deconvolution" and node.input.channels == node.tops[0].channels


def _carrying_scores(placed: Graph) -> list[Node]:
    """The layers that make scores, and all between those and the output."""
    wanted = {placed.outputs[-1]}
    found = []
    for node in reversed(placed.nodes):
        if wanted.isdisjoint(node.tops):
            continue
        found.append(node)
        makes_scores = node.weights and TYPES[node.type].seeding == "filters" and not _is_upsampler_of_scores(node)
        if makes_scores:
            continue
        if not node.bottoms or node.type in ("Concat", "Slice", "Tile") or node.input.channels != node.tops[0].channels:
            raise node.layer.error("the scores come from it, and it cannot give another number. Edit the net's head.")
        wanted.update(node.bottoms[:1] if node.type in ("Crop", "Interp", "Resize") else node.bottoms)
    return found


def _resized(node: Node, classes: int, rate: float) -> Layer:
    proto = copy_of(node.layer.proto)
    if _is_upsampler_of_scores(node):
        proto.ClearField("param")
        proto.ClearField("convolution_param")
        proto.MergeFrom(type(proto)(**bilinear_fields(classes, node.windows)))
        if not is_fixed_bilinear(node):
            proto.param[0].lr_mult = 1
    elif TYPES[node.type].seeding == "filters":
        options = proto.inner_product_param if node.type == "InnerProduct" else proto.convolution_param
        options.num_output = classes
        for name in {"weight_filler", "bias_filler", "group"} & set(options.DESCRIPTOR.fields_by_name):
            options.ClearField(name)
        proto.ClearField("param")
        proto.MergeFrom(type(proto)(param=learning(rate, options.bias_term)))
    return replace(node.layer, proto=proto)


def reorder(net: NetFile, weights: Weights, order: list[int]) -> None:
    """Change the weights so that output i is what output order[i] was."""
    if order == sorted(order):
        return
    for node in _carrying_scores(graph.resolve(net)):
        if node.name not in weights.layers:
            continue
        arrays = [array[order] if len(array) == len(order) else array for array in weights.layers[node.name]]
        if _is_upsampler_of_scores(node) and arrays[0].shape[1] == len(order):
            arrays[0] = arrays[0][:, order]
        weights.layers[node.name] = arrays


def with_classes(net: NetFile, weights: Weights, classes: int, rate: float) -> tuple[NetFile, list[str]]:
    """The net, and the layers that start afresh; their weights are taken out of `weights`. Scores start at zero."""
    changed = [node for node in _carrying_scores(graph.resolve(net)) if node.weights]
    replaced = {node.layer: _resized(node, classes, rate) for node in changed}
    fresh = []
    for node in reversed(changed):
        weights.layers.pop(node.name, None)
        if node.type == "BatchNorm":  # it passes the scores on as they are
            weights.layers[node.name] = [
                np.zeros(classes, np.float32),
                np.ones(classes, np.float32),
                np.ones(1, np.float32),
            ]
        elif not is_fixed_bilinear(node):
            fresh.append(node.name)
    return replace(net, layers=[replaced.get(layer, layer) for layer in net.layers]), fresh
