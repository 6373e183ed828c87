"""Layers that work across the channels of each position."""

from ecaffe.caffe.graph.layers.pointwise import keep_pointwise
from ecaffe.caffe.graph.node import LayerType, Node, channel_axis, infer_same
from ecaffe.caffe.graph.rewrite import Rewrite, declare
from ecaffe.geometry import Blob


def infer_slice(node: Node) -> None:
    axis = channel_axis(node)
    dims = node.input.dims
    names = node.layer.proto.top
    points = node.layer.proto.slice_param.slice_point or [dims[axis] // len(names) * i for i in range(1, len(names))]
    edges = [0, *points, dims[axis]]
    if len(edges) != len(names) + 1 or any(a >= b for a, b in zip(edges, edges[1:])):
        raise node.layer.error(f"give one rising slice_point below {dims[axis]} between each two tops.")
    for name, begin, end in zip(names, edges, edges[1:]):
        shape = (*dims[:axis], end - begin, *dims[axis + 1 :])
        node.tops.append(Blob(name, shape, node.input.axes if axis < 2 else ()))


def _along(node: Node, axis: int, size: int) -> None:
    dims = node.input.dims
    node.gives((*dims[:axis], size, *dims[axis + 1 :]), node.input.axes if axis < 2 else ())


def infer_tile(node: Node) -> None:
    axis = node.axis(node.layer.proto.tile_param.axis)
    _along(node, axis, node.input.dims[axis] * node.layer.proto.tile_param.tiles)


def infer_argmax(node: Node) -> None:
    options = node.layer.proto.argmax_param
    if options.HasField("axis"):
        return _along(node, node.axis(options.axis), options.top_k)
    shape = (node.input.dims[0], 1 + options.out_max_val, options.top_k, *[1] * (len(node.input.dims) - 3))
    return node.gives(shape, node.cover_whole_map())


def infer_shuffle(node: Node) -> None:
    group = node.layer.proto.shuffle_channel_param.group
    if len(node.input.dims) < 2 or not group or node.input.channels % group:
        raise node.layer.error(f"group {group} must divide its input's channels.")
    infer_same(node)


def keep_on_channels(rewrite: Rewrite) -> None:
    """kept, on channels"""
    node = rewrite.node
    proto = rewrite.proto()
    options = getattr(proto, f"{node.type.lower()}_param")
    if node.type == "ArgMax" and not options.HasField("axis"):
        on_channels = node.input.size == (1, 1) and not options.out_max_val
    else:
        on_channels = (channel_axis(node) if node.type == "Slice" else node.axis(options.axis)) == 1
    if not on_channels:
        raise rewrite.refusal(f"this {node.type} works across positions, not across channels")
    if options.axis < 0 or (node.type == "ArgMax" and not options.HasField("axis")):
        options.axis = 1  # a vector's last axis was its channels
        return rewrite.finish(proto, was="on a vector")
    return rewrite.keep()


declare("ArgMax", LayerType(infer_argmax), keep_on_channels)
declare("Slice", LayerType(infer_slice), keep_on_channels)
declare("Softmax", LayerType(infer_same, examples=("",)), keep_on_channels)
declare("LogSoftmax", LayerType(infer_same, examples=("",)), keep_pointwise)
declare("Tile", LayerType(infer_tile, examples=("tile_param { tiles: 2 }",)), keep_on_channels)
declare("LayerNorm", LayerType(infer_same, examples=("layer_norm_param { eps: 0.1 }",), in_place=True), keep_pointwise)
declare("ShuffleChannel", LayerType(infer_shuffle, examples=("shuffle_channel_param { group: 2 }",)), keep_pointwise)
