"""Layers that extend or cut a map: EdgePad repeats the edge, and Pad adds zeros."""

from ecaffe.graph.node import LayerType, Node, declare, is_map
from ecaffe.graph.rewrite import Rewrite
from ecaffe.graph.schema import Message


def sides_of(proto: Message) -> Message:
    return proto.pad_param if proto.type == "Pad" else proto.edge_pad_param


def infer_padding(node: Node) -> None:
    pad = sides_of(node.layer.proto)
    if not is_map(node.input):
        return node.gives(None)
    sides = zip(node.input.axes, (pad.top, pad.left), (pad.bottom, pad.right))
    axes = tuple(axis.cut(-before, axis.length + before + after) for axis, before, after in sides)
    return node.gives_map(node.input.channels, axes)


def densify_padding(rewrite: Rewrite) -> None:
    """its pads times eST"""
    proto, twin = rewrite.proto(), rewrite.input
    if twin.exact and any(lattice.offset for lattice in twin.lattices):
        raise rewrite.refusal("with --padding same its borders would differ", "Leave out --padding same.")
    pad, (rows, cols) = sides_of(proto), twin.est
    was = f"top {pad.top}, bottom {pad.bottom}, left {pad.left}, right {pad.right}"
    for side, est in (("top", rows), ("bottom", rows), ("left", cols), ("right", cols)):
        if cells := getattr(pad, side):
            setattr(pad, side, cells * est)
    rewrite.finish(proto, was=was, exact=proto.type == "Pad")  # the edge that EdgePad repeats has moved


declare("EdgePad", LayerType(infer_padding, densify_padding))
declare("Pad", LayerType(infer_padding, densify_padding, examples=("pad_param { top: 1 left: -1 right: 2 }",)))
