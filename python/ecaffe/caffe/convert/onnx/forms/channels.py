"""Layers that work across the channels of each position."""

import math
from dataclasses import replace

import numpy as np
import onnx

from ecaffe.caffe.convert.onnx.reader import Operator, Unsupported, reads
from ecaffe.caffe.convert.onnx.values import Value
from ecaffe.caffe.convert.onnx.writer import Writer, no_form, writes
from ecaffe.caffe.graph.node import Node, channel_axis
from ecaffe.caffe.graph.schema import LayerParameter
from ecaffe.caffe.graph.windows import write_windows
from ecaffe.geometry import Window


@writes("Slice")
def write_slice(w: Writer, node: Node, x: str) -> list[str]:
    axis = channel_axis(node)
    edges = np.cumsum([0, *(top.dims[axis] for top in node.tops)])
    return [w.op("Slice", x, [begin], [end], [axis]) for begin, end in zip(edges, edges[1:])]


def _sliced(op: Operator, x: Value, axis: int, points: list[int]) -> list[Value]:
    parts = op.reader.add(op, "Slice", [x], tops=len(points) + 1, slice_param={"slice_point": points})
    return [x.like(part, axis) for part in parts]


@reads("Split")
def read_split(op: Operator) -> list[Value]:
    axis = op.get("axis", 0)
    count = len(op.outputs)
    x = op.on_channels(0, axis)
    sizes = op.get("split") or (op.constant(1).tolist() if op.has(1) else [math.ceil(x.blob.channels / count)] * count)
    return _sliced(op, x, axis, np.cumsum(sizes)[:-1].tolist()) if count > 1 else [x]


def _cut_channels(op: Operator, x: Value, axis: int, kept: range) -> Value:
    """Slices that meet, as those of chunk() do, become the tops of one layer."""
    points = [point for point in (kept.start, kept.stop) if 0 < point < x.blob.channels]
    parts = op.reader.once((x.blob, *points), lambda: _sliced(op, x, axis, points))
    return parts[kept.start > 0]


def _cut_map(op: Operator, x: Value, axes: tuple[int, int], kept: dict[int, range]) -> Value:
    rows, cols = (kept.get(axis, range(x.shape[axis])) for axis in axes)
    before = [-positions.start for positions in (rows, cols)]
    after = [min(positions.stop, size) - size for positions, size in zip((rows, cols), x.blob.size)]
    if any(after) and not op.reader.has_free_size:
        op.guess("cuts as much off the far edges")
    y = op.reader.padded(op, x, before + after)
    if rows.step == cols.step == 1:
        return y
    options = LayerParameter(pooling_param={"pool": "MAX"}).pooling_param
    write_windows(options, (Window(1, rows.step), Window(1, cols.step)))
    return y.like(op.add("EPool", [y], role="every", pooling_param=options))


@reads("Slice")
def read_slice(op: Operator) -> Value:
    x = op.value(0)
    starts, ends = (op.get(name) or op.constant(index).tolist() for index, name in ((1, "starts"), (2, "ends")))
    axes = op.get("axes") or (op.constant(3).tolist() if op.has(3) else range(len(starts)))
    steps = op.constant(4).tolist() if op.has(4) else [1] * len(starts)
    kept = {axis % len(x.shape): range(x.shape[axis])[slice(*cut)] for axis, *cut in zip(axes, starts, ends, steps)}
    kept = {axis: positions for axis, positions in kept.items() if positions != range(x.shape[axis])}
    channels = x.channel_axis()
    map_axes = x.map_axes()
    if not all(positions and positions.step > 0 for positions in kept.values()) or not kept.keys() <= {
        channels,
        *(map_axes or ()),
    }:
        raise Unsupported("it slices backwards, leaves nothing, or cuts other axes than channels, rows and columns")
    if channels is not None and (positions := kept.pop(channels, None)):
        if positions.step != 1:
            raise Unsupported("it skips channels")
        x = _cut_channels(op, x, channels, positions)
    return _cut_map(op, x, map_axes, kept) if kept and map_axes else x


@writes("ShuffleChannel")
def write_shuffle(w: Writer, node: Node, x: str) -> str:
    order = np.arange(node.input.channels).reshape(node.layer.proto.shuffle_channel_param.group, -1).T
    return w.op("Gather", x, order.ravel(), axis=1)


@reads("Gather")
def read_gather(op: Operator) -> Value:
    x = op.on_channels(0, op.get("axis", 0))
    order = op.constant(1)
    if np.array_equal(order.ravel(), np.arange(x.blob.channels)):  # how PyTorch writes as_strided
        return replace(x, shape=op.output_shape())
    for group in (n for n in range(1, x.blob.channels + 1) if x.blob.channels % n == 0):
        if np.array_equal(order, np.arange(x.blob.channels).reshape(group, -1).T.ravel()):
            return x.like(op.add("ShuffleChannel", [x], shuffle_channel_param={"group": group}))
    raise Unsupported("it picks channels, and is no channel shuffle")


@writes("Softmax")
def write_softmax(w: Writer, node: Node, x: str) -> str:
    return w.op("Softmax", x, axis=node.layer.proto.softmax_param.axis)


@writes("LogSoftmax")
def write_log_softmax(w: Writer, node: Node, x: str) -> str:
    return w.op("LogSoftmax", x, axis=1)


@reads("LogSoftmax Softmax")
def read_softmax(op: Operator) -> Value:
    x = op.value(0)
    is_old = op.reader.opset < 13
    axis = op.get("axis", 1 if is_old else -1) % len(x.shape)
    if is_old and math.prod(x.shape[axis:]) != x.shape[axis]:  # it took all axes from there on as one
        raise Unsupported("it normalizes over positions")
    x = op.on_channels(0, axis)
    return x.like(op.add(op.type, [x]))


@writes("Tile")
def write_tile(w: Writer, node: Node, x: str) -> str:
    options = node.layer.proto.tile_param
    return w.op("Concat", *[x] * options.tiles, axis=options.axis)


@writes("ArgMax")
def write_argmax(w: Writer, node: Node, x: str) -> str:
    options = node.layer.proto.argmax_param
    if options.top_k != 1 or options.out_max_val or not options.HasField("axis"):
        raise no_form(node, "an ArgMax with top_k or out_max_val, or with no axis")
    return w.op(
        "Cast",
        w.op("ArgMax", x, axis=options.axis, select_last_index=int(not options.first_of_equals)),
        to=onnx.TensorProto.FLOAT,
    )


@reads("ArgMax")
def read_argmax(op: Operator) -> Value:
    axis = op.get("axis", 0)
    x = op.on_channels(0, axis)
    y = x.like(
        op.add("ArgMax", [x], argmax_param={"axis": 1, "first_of_equals": not op.get("select_last_index") or None}),
        axis,
    )
    return y if op.get("keepdims", 1) else replace(y, shape=tuple(np.delete(y.shape, axis).tolist()))
