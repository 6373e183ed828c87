"""Layers that extend or cut a map."""

from ecaffe.graph.node import (
    LayerType,
    Node,
    declare,
    is_map,
)
from ecaffe.graph.rewrite import Rewrite


def infer_edge_pad(node: Node) -> None:
    pad = node.layer.proto.edge_pad_param
    if not is_map(node.input):
        return node.gives(None)
    sides = zip(node.input.axes, (pad.top, pad.left), (pad.bottom, pad.right))
    axes = tuple(axis.cut(-before, axis.length + before + after) for axis, before, after in sides)
    return node.gives_map(node.input.channels, axes)


def densify_edge_pad(rewrite: Rewrite) -> None:
    """its pads times eST"""
    proto, (rows, cols) = rewrite.proto(), rewrite.input.est
    pad = proto.edge_pad_param
    was = f"top {pad.top}, bottom {pad.bottom}, left {pad.left}, right {pad.right}"
    pad.top, pad.bottom, pad.left, pad.right = (
        pad.top * rows,
        pad.bottom * rows,
        pad.left * cols,
        pad.right * cols,
    )
    rewrite.finish(proto, was=was, exact=False)  # the edge that it repeats has moved


declare("EdgePad", LayerType(infer_edge_pad, densify_edge_pad, examples=("edge_pad_param { top: 1 right: 2 }",)))
