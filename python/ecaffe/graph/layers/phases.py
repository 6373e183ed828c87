"""Layers that take the phases of a dense map apart."""

from ecaffe.graph.geometry import Window
from ecaffe.graph.node import LayerType, Node, declare, is_map


def infer_phase_batch(node: Node) -> None:
    options = node.layer.proto.phase_batch_param
    if not is_map(node.input):
        return node.gives(None)
    if not options.stride or not options.phases:
        raise node.layer.error("stride and phases must be 1 or more.")
    window = Window(1, options.stride)
    axes = tuple(axis.cut(options.offset, axis.length - options.offset).slide(window) for axis in node.input.axes)
    node.gives_map(node.input.channels, axes)
    batch, *rest = node.tops[0].dims
    return node.gives((batch * options.phases**2, *rest), axes)


declare("PhaseBatch", LayerType(infer_phase_batch, "reads a map that is dense already; make the deploy net dense"))
