"""Layers that bring branches together, and the statistics that maps get back."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx

from ecaffe.caffe.convert.onnx.forms.norms import with_constant
from ecaffe.caffe.convert.onnx.reader import Operator, Unsupported, reads
from ecaffe.caffe.convert.onnx.values import Value
from ecaffe.caffe.convert.onnx.writer import Writer, writes
from ecaffe.caffe.graph.layers.joins import crop_offsets
from ecaffe.caffe.graph.node import Node, channel_axis
from ecaffe.caffe.graph.windows import read_est


@writes("Eltwise")
def write_eltwise(w: Writer, node: Node, *xs: str) -> str:
    options = node.layer.proto.eltwise_param
    x, *others = [w.op("Mul", y, np.float32(factor)) for y, factor in zip(xs, options.coeff)] or xs
    for other in others:
        x = w.op({options.PROD: "Mul", options.SUM: "Add", options.MAX: "Max"}[options.operation], x, other)
    return x


def _with_statistic(op: Operator, x: Value, statistic: Value) -> Value:
    if statistic.blob.channels == 1 and statistic.blob.size == x.blob.size:  # one map for all channels
        tiled = op.add("Tile", [statistic], role="tiled", tile_param={"tiles": x.blob.channels})
        return _eltwise(op, [x, x.like(tiled)])
    if op.type not in ("Add", "Mul", "Sum") or not statistic.fits_channels_of(x):
        raise Unsupported(f"its inputs, {x.shape} and {statistic.shape}, differ in more than rows and columns")
    if len(statistic.blob.dims) > 2:
        statistic = op.add("Flatten", [statistic], role="gate")
    if op.type == "Mul":
        return x.like(op.add("Scale", [x, statistic], scale_param={"axis": 0}))
    return x.like(op.add("Bias", [x, statistic], bias_param={"axis": 0}))


def _eltwise(op: Operator, values: list[Value]) -> Value:
    first = values[0]
    if any(not x.is_like(first) for x in values):
        raise Unsupported("its inputs differ in shape, or in the order of their axes")
    if op.type == "Min":
        raise Unsupported("there is no layer for the least of two maps")
    if op.type == "Div":
        values = [first, op.add("Power", [values[1]], role="inverse", power_param={"power": -1})]
    options: dict[str, Any] = {"operation": {"Mul": "PROD", "Div": "PROD", "Max": "MAX"}.get(op.type, "SUM")}
    options["coeff"] = {"Sub": [1.0, -1.0], "Mean": [1 / len(values)] * len(values)}.get(op.type)
    return first.like(op.add("Eltwise", op.reader.of_one_rank(op, values), eltwise_param=options))


@reads("Add Div Max Mean Min Mul Sub Sum")
def read_arithmetic(op: Operator) -> Value:
    if len(op.inputs) == 1:
        return op.value(0)
    if len(op.inputs) == 2 and (op.is_constant(0) or op.is_constant(1)) and op.type != "Mean":
        return with_constant(op, int(op.is_constant(1)))
    values = [op.value(index) for index in range(len(op.inputs))]
    if len(values) == 2 and values[0].shape != values[1].shape and op.type in ("Add", "Mul", "Sum"):
        return _with_statistic(op, *sorted(values, key=lambda x: -math.prod(x.shape)))
    return _eltwise(op, values)


def repeated(w: Writer, x: str, like: str) -> str:
    """Copies of x side by side, to the size of `like`."""
    for axis in (2, 3):
        x = w.op("Gather", x, w.op("Mod", w.counting(w.length(like, axis)), w.length(x, axis)), axis=axis)
    return x


@writes("Axpy")
def write_axpy(w: Writer, node: Node, gate: str, x: str, *added: str) -> str:
    if math.prod(node.input.dims[2:]) > 1:
        gate = repeated(w, gate, x)
    y = w.op("Mul", x, w.op("Reshape", gate, [0, 0, 1, 1]) if len(node.input.dims) < 4 else gate)
    return w.op("Add", y, *added) if added else y


def phase_means(w: Writer, x: str, ests: Sequence[int]) -> str:
    """Two matrix products; row p of a matrix averages the positions of phase p."""
    matrices = []
    for axis, est in zip((2, 3), ests):
        phases = w.op("Mod", w.counting(w.length(x, axis)), np.int64(est))
        members = w.op("Cast", w.op("Equal", phases, np.arange(est)[:, None]), to=onnx.TensorProto.FLOAT)
        matrices.append(w.op("Div", members, w.op("Max", w.op("ReduceSum", members, [1]), np.float32(1))))
    return w.op("MatMul", matrices[0], w.op("MatMul", x, w.op("Transpose", matrices[1])))


@writes("PhaseMean")
def write_phase_mean(w: Writer, node: Node, x: str) -> str:
    return phase_means(w, x, node.tops[0].size)


@writes("GroupNorm")
def write_group_norm(w: Writer, node: Node, x: str) -> str:
    options = node.layer.proto.group_norm_param
    ests = read_est(node.layer, options)
    groups = options.group
    if max(ests) == 1:
        ones = np.ones(groups, np.float32)
        grouped = w.op("Reshape", x, [0, groups, -1])
        return w.op(
            "Reshape", w.op("InstanceNormalization", grouped, ones, 0 * ones, epsilon=options.eps), w.op("Shape", x)
        )

    def means(values: str) -> str:
        of_groups = w.op(
            "ReduceMean", w.op("Reshape", phase_means(w, values, ests), [0, groups, -1, *ests]), [2], keepdims=0
        )
        of_channels = w.op("Gather", of_groups, np.arange(groups).repeat(node.input.channels // groups), axis=1)
        return repeated(w, of_channels, x)

    centred = w.op("Sub", x, means(x))
    return w.op(
        "Div", centred, w.op("Sqrt", w.op("Add", means(w.op("Mul", centred, centred)), np.float32(options.eps)))
    )


@writes("Concat")
def write_concat(w: Writer, node: Node, *xs: str) -> str:
    return w.op("Concat", *xs, axis=channel_axis(node))


@reads("Concat")
def read_concat(op: Operator) -> Value:
    values = [op.on_channels(index, op.get("axis")) for index in range(len(op.inputs))]
    if len(values) == 1:
        return values[0]
    return values[0].like(op.add("Concat", op.reader.of_one_rank(op, values)), op.get("axis"))


@writes("Crop")
def write_crop(w: Writer, node: Node, x: str, like: str) -> str:
    starts = crop_offsets(node)
    first = 4 - len(starts)
    return w.op("Slice", x, starts, w.op("Add", w.op("Shape", like, start=first), starts), list(range(first, 4)))
