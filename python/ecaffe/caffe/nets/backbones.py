"""The part of a classifier that makes a map of features."""

from dataclasses import replace
from typing import Literal

from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.layers.flattening import inner_product_as_convolution
from ecaffe.caffe.graph.node import Node, has_role
from ecaffe.caffe.graph.prototxt import Layer, NetFile
from ecaffe.caffe.nets.builder import Builder
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob, Window


def _feeding(placed: graph.Graph, last: Node) -> list[Node]:
    wanted = {last}
    for node in reversed(placed.nodes):
        if node in wanted:
            wanted.update(placed.makers[blob.key] for blob in node.bottoms)
    return [node for node in placed.nodes if node in wanted]


def trunk(net: NetFile, hidden: Literal["padded", "kept", "cut"] = "padded") -> NetFile:
    """Up to the global pooling. A net that is no classifier is kept whole.

    In a net like VGG, the `hidden` InnerProducts become convolutions (padded to keep the map's size,
    or kept as they are), or are cut too.
    """
    placed = graph.resolve(net)
    node = [node for node in placed.nodes if node.tops and not has_role(node.type, "loss")][-1]
    head = []
    while node.bottoms and node.tops[0].axes and node.tops[0].size == (1, 1):
        head.append(node)
        node = placed.makers[node.input.key]
    if not node.bottoms or not node.tops[0].axes:
        raise EcaffeError(f"{net.source}: cannot find a map of features in this net. Cut it off after one.")
    source, *body = _feeding(placed, node)
    result = Builder.start(net.header.name, placed.size, source.tops[0].name, source.tops[0].channels)
    result.net = replace(result.net, source=net.source, records=dict(net.records))
    result.net.layers += [_for_every_phase(node) for node in body]
    products = [index for index, node in enumerate(head) if node.type == "InnerProduct"]
    if products and head[-1].type != "Pooling" and hidden != "cut":
        result.net.layers += _convolutional(head[: products[0] : -1], hidden == "padded")
    return result.net


def _for_every_phase(node: Node) -> Layer:
    """BatchNorm is frozen: batches of a few crops are too small for its statistics."""
    layer = graph.for_every_state(node.layer)
    if node.type == "BatchNorm":
        layer.proto.batch_norm_param.use_global_stats = True
    return layer


def _convolutional(head: list[Node], padded: bool) -> list[Layer]:
    layers = []
    flattened: dict[Blob, Blob] = {}
    for node in head:
        source = flattened.get(node.input, node.input)
        if node.type in ("Flatten", "Reshape"):
            flattened[node.tops[0]] = source
            continue
        layer = _for_every_phase(node)
        layers.append(layer)
        layer.proto.bottom[0] = source.name
        if node.type == "InnerProduct":
            inner_product_as_convolution(
                layer.proto, tuple(Window(size, pad=padded * (size // 2)) for size in source.size)
            )
    return layers
