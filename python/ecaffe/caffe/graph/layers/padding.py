"""Layers that extend or cut a map: EdgePad repeats the edge, and Pad adds zeros or reflects."""

from ecaffe.caffe.graph.node import LayerType, Node, is_map
from ecaffe.caffe.graph.rewrite import Rewrite, declare
from ecaffe.caffe.graph.schema import Message
from ecaffe.caffe.graph.windows import read_est, write_est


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
    """its pads times eST; a Pad that reflects or repeats the edge does so within each phase"""
    proto = rewrite.proto()
    twin = rewrite.input
    if twin.exact and any(lattice.offset for lattice in twin.lattices):
        raise rewrite.refusal("with --padding same its borders would differ", "Leave out --padding same.")
    pad = sides_of(proto)
    (rows, cols) = twin.est
    was = f"top {pad.top}, bottom {pad.bottom}, left {pad.left}, right {pad.right}"
    for side, est in (("top", rows), ("bottom", rows), ("left", cols), ("right", cols)):
        if positions := getattr(pad, side):
            setattr(pad, side, positions * est)
    if pad.mode != pad.ZEROS:
        write_est(pad, [own * est for own, est in zip(read_est(rewrite.node.layer, pad), twin.est)])
    rewrite.finish(proto, was=was, exact=proto.type == "Pad")  # the edge that EdgePad repeats has moved


_SIDES = ("top: 1 left: -1 right: 2", "mode: REFLECT top: 2 bottom: 1 right: 1", "mode: EDGE left: 1 bottom: 2")
declare("EdgePad", LayerType(infer_padding), densify_padding)
declare("Pad", LayerType(infer_padding, examples=tuple(f"pad_param {{ {x} }}" for x in _SIDES)), densify_padding)
