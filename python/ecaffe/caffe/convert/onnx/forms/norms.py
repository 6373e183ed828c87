"""Normalisations, and arithmetic with one constant for each channel."""

import math

import numpy as np

from ecaffe.caffe.convert.onnx.reader import Operator, Unsupported, reads
from ecaffe.caffe.convert.onnx.values import Value
from ecaffe.caffe.convert.onnx.writer import Writer, writes
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.runtime.weights import batch_norm_statistics


@writes("BatchNorm")
def write_batch_norm(w: Writer, node: Node, x: str) -> str:
    mean, variance = batch_norm_statistics(w.weights[node.name])
    epsilon = node.layer.proto.batch_norm_param.eps
    return w.op("BatchNormalization", x, np.ones_like(mean), np.zeros_like(mean), mean, variance, epsilon=epsilon)


def _scaled(op: Operator, x: Value, factor: int, shift: int) -> Value:
    """The weights that Caffe keeps in a Scale after the norm."""
    weights = [op.weights(index).ravel() for index in (factor, shift) if op.has(index)]
    return op.add("Scale", [x], weights, role="scale", scale_param={"bias_term": op.has(shift)})


@reads("BatchNormalization")
def read_batch_norm(op: Operator) -> Value:
    x = op.value(0)
    if op.get("training_mode") or x.channel_axis() != 1:
        raise Unsupported("it is in training mode, or its second axis is not the channels")
    statistics = [op.weights(3), op.weights(4), np.ones(1, np.float32)]
    options = {"use_global_stats": True, "eps": op.get("epsilon", 1e-5)}
    return x.like(_scaled(op, op.add("BatchNorm", [x], statistics, batch_norm_param=options), 1, 2))


@writes("LayerNorm")
def write_layer_norm(w: Writer, node: Node, x: str) -> str:
    centred = w.op("Sub", x, w.op("ReduceMean", x, [1]))
    variance = w.op("ReduceMean", w.op("Pow", centred, np.float32(2)), [1])
    return w.op("Div", centred, w.op("Sqrt", w.op("Add", variance, np.float32(node.layer.proto.layer_norm_param.eps))))


@reads("LayerNormalization")
def read_layer_norm(op: Operator) -> Value:
    x = op.value(0)
    axis = op.get("axis", -1) % len(x.shape)
    if math.prod(x.shape[axis:]) != x.blob.channels or (x.channel_axis() or 0) < axis:
        raise Unsupported("it normalizes over more than the channels")
    return x.like(_scaled(op, op.add("LayerNorm", [x], layer_norm_param={"eps": op.get("epsilon", 1e-5)}), 1, 2))


def _normalized_groups(op: Operator, x: Value, groups: int) -> Value:
    """With the operator's factor and shift, which it has for each channel or for each group."""
    if len(x.blob.dims) != 4 or not x.is_in_blob_order or x.shape[0] != x.batch or x.blob.channels % groups:
        raise Unsupported("it does not normalize groups of channels over their whole map")
    y = op.add("GroupNorm", [x], group_norm_param={"group": groups, "eps": op.get("epsilon", 1e-5)})
    if (op.constant(1) == 1).all() and not op.constant(2).any() and op.inputs[1] not in op.reader.origins:
        return x.like(y)
    weights = [op.weights(index).repeat(x.blob.channels // op.constant(index).size) for index in (1, 2)]
    return x.like(op.add("Scale", [y], weights, role="scale", scale_param={"bias_term": True}))


@reads("InstanceNormalization")
def read_instance_norm(op: Operator) -> Value:
    """Exporters also write a group norm so, on a view whose second axis is the groups."""
    x = op.value(0)
    return _normalized_groups(op, x, x.shape[1])


@reads("GroupNormalization")
def read_group_norm(op: Operator) -> Value:
    return _normalized_groups(op, op.map(0), op.get("num_groups"))


@reads("SpelledOutLayerNorm")
def read_spelled_out_layer_norm(op: Operator) -> Value:
    """The inputs are the map, epsilon and perhaps the axes; see patterns.py."""
    x = op.value(0)
    axes = op.get("axes") or op.constant(2).tolist()
    if [axis % len(x.shape) for axis in axes] != [x.channel_axis()]:
        raise Unsupported("it normalizes over more than the channels")
    return x.like(op.add("LayerNorm", [x], layer_norm_param={"eps": op.constant(1).item()}))


@writes("Bias Scale")
def write_scale(w: Writer, node: Node, x: str, *factor: str) -> str:
    options = getattr(node.layer.proto, f"{node.type.lower()}_param")
    weights = w.weights.get(node.name, [])
    axes = len(node.bottoms[1].dims) if factor else weights[0].ndim
    trailing = len(node.input.dims) - node.axis(options.axis) - axes if axes else 0
    operands: list[object] = [
        w.op("Unsqueeze", y, list(range(axes, axes + trailing))) if trailing else y for y in factor
    ]
    operands += [values.reshape(values.shape + (1,) * trailing) for values in weights]
    for kind, operand in zip(("Mul", "Add") if node.type == "Scale" else ("Add",), operands):
        x = w.op(kind, x, operand)
    return x


def _with_number(op: Operator, x: Value, number: float, comes_first: bool) -> Value:
    if op.type == "Div" and comes_first:
        return x.like(op.add("Power", [x], power_param={"scale": 1 / number, "power": -1}))
    if op.type in ("Max", "Min"):
        low, high = (number, 3e38) if op.type == "Max" else (-3e38, number)
        return x.like(op.add("ReLU", [x]) if low == 0 else op.add("Clip", [x], clip_param={"min": low, "max": high}))
    if op.type in ("Mul", "Div"):
        options = {"scale": number if op.type == "Mul" else 1 / number}
    elif op.type == "Sub":
        options = {"scale": -1, "shift": number} if comes_first else {"shift": -number}
    else:
        options = {"shift": number}
    return x if options in ({"scale": 1}, {"shift": 0}) else x.like(op.add("Power", [x], power_param=options))


def with_constant(op: Operator, index: int) -> Value:
    """Arithmetic between a map and input number `index`, a constant."""
    x = op.value(1 - index)
    constant = op.constant(index)
    is_bias = op.type in ("Add", "Sum") and constant.size == x.blob.channels
    if is_bias and op.reader.give_bias(op.inputs[1 - index], op.per_channel(x, index), op.inputs[index]):
        return x
    if constant.size == 1:
        return _with_number(op, x, constant.item(), comes_first=index == 0)
    values = op.per_channel(x, index)
    if op.type in ("Max", "Min") or (index == 0 and op.type in ("Sub", "Div")):
        raise Unsupported("there is no layer for it with a constant for each channel")
    kind = "Scale" if op.type in ("Mul", "Div") else "Bias"
    if op.type in ("Div", "Sub"):
        values = np.reciprocal(values) if op.type == "Div" else -values
    return x.like(op.add(kind, [x], [values]))
