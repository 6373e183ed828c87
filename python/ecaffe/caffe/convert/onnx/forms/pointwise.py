"""Layers that treat every position alike and alone."""

import math
from typing import Any

import numpy as np
import onnx

from ecaffe.caffe.convert.onnx.reader import Operator, Unsupported, reads
from ecaffe.caffe.convert.onnx.values import Value
from ecaffe.caffe.convert.onnx.writer import Writer, writes
from ecaffe.caffe.graph.node import Node


@reads("Identity")
def read_identity(op: Operator) -> Value:
    return op.value(0)


@reads("Cast CastLike")
def read_cast(op: Operator) -> Value:
    wanted = op.get("to") or (onnx.helper.np_dtype_to_tensor_dtype(op.constant(1).dtype) if op.is_constant(1) else 1)
    makers = (node.type for node in op.reader.nodes if op.value(0).blob in node.tops)
    holds_labels = next(makers, None) == "ArgMax" and wanted in (onnx.TensorProto.INT32, onnx.TensorProto.INT64)
    if wanted not in (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE) and not holds_labels:
        raise Unsupported("it casts a map to another type than float")
    return op.value(0)


@writes("Dropout")
def write_dropout(w: Writer, node: Node, x: str) -> str:
    return x


@reads("Dropout")
def read_dropout(op: Operator) -> Value:
    ratio = op.constant(1).item() if op.has(1) else op.get("ratio", 0.5)
    return op.pointwise("Dropout", dropout_param={"dropout_ratio": ratio}) if 0 < ratio < 1 else op.value(0)


@writes("Split")
def write_split(w: Writer, node: Node, x: str) -> list[str]:
    return [x] * len(node.tops)


# Each is one operator with no options.
_PLAIN = {"AbsVal": "Abs", "BNLL": "Softplus", "HardSwish": "HardSwish", "Sigmoid": "Sigmoid", "TanH": "Tanh"}


@writes(" ".join(_PLAIN))
def write_plain(w: Writer, node: Node, x: str) -> str:
    return w.op(_PLAIN[node.type], x)


@reads(" ".join(_PLAIN.values()) + " Exp Log Relu")
def read_plain(op: Operator) -> Value:
    types = {operator: kind for kind, operator in _PLAIN.items()} | {"Relu": "ReLU"}
    return op.pointwise(types.get(op.type, op.type))


@writes("ReLU")
def write_relu(w: Writer, node: Node, x: str) -> str:
    slope = node.layer.proto.relu_param.negative_slope
    return w.op("LeakyRelu", x, alpha=slope) if slope else w.op("Relu", x)


@reads("LeakyRelu")
def read_leaky_relu(op: Operator) -> Value:
    return op.pointwise("ReLU", relu_param={"negative_slope": op.get("alpha", 0.01)})


@writes("ReLU6")
def write_relu6(w: Writer, node: Node, x: str) -> str:
    slope = node.layer.proto.relu6_param.negative_slope
    if slope:
        return w.op("Min", w.op("LeakyRelu", x, alpha=slope), np.float32(6))
    return w.op("Clip", x, np.float32(0), np.float32(6))


@writes("Clip")
def write_clip(w: Writer, node: Node, x: str) -> str:
    options = node.layer.proto.clip_param
    return w.op("Clip", x, np.float32(options.min), np.float32(options.max))


@reads("Clip")
def read_clip(op: Operator) -> Value:
    largest = float(np.finfo(np.float32).max)
    low = op.constant(1).item() if op.has(1) else op.get("min", -largest)
    high = op.constant(2).item() if op.has(2) else op.get("max", largest)
    if low == 0 and (high == 6 or high >= largest):
        return op.pointwise("ReLU6" if high == 6 else "ReLU")
    return op.pointwise("Clip", clip_param={"min": low, "max": high})


@writes("ELU")
def write_elu(w: Writer, node: Node, x: str) -> str:
    return w.op("Elu", x, alpha=node.layer.proto.elu_param.alpha)


@reads("Elu")
def read_elu(op: Operator) -> Value:
    return op.pointwise("ELU", elu_param={"alpha": op.get("alpha", 1)})


@writes("HardSigmoid")
def write_hard_sigmoid(w: Writer, node: Node, x: str) -> str:
    options = node.layer.proto.hard_sigmoid_param
    return w.op("HardSigmoid", x, alpha=options.alpha, beta=options.beta)


@reads("HardSigmoid")
def read_hard_sigmoid(op: Operator) -> Value:
    line = {"alpha": op.get("alpha", 0.2), "beta": op.get("beta", 0.5)}
    usual = np.allclose(list(line.values()), (1 / 6, 0.5), 1e-6)
    return op.pointwise("HardSigmoid", hard_sigmoid_param=None if usual else line)


@writes("SiLU Swish")
def write_swish(w: Writer, node: Node, x: str) -> str:
    beta = node.layer.proto.swish_param.beta
    return w.op("Mul", x, w.op("Sigmoid", x if beta == 1 else w.op("Mul", x, np.float32(beta))))


@reads("Swish")
def read_swish(op: Operator) -> Value:
    beta = op.get("alpha", 1)
    return op.pointwise("SiLU") if beta == 1 else op.pointwise("Swish", swish_param={"beta": beta})


@writes("GELU")
def write_gelu(w: Writer, node: Node, x: str) -> str:
    """The operator Gelu came with opset 20."""
    if node.layer.proto.gelu_param.approximate:
        cubic = w.op("Add", x, w.op("Mul", w.op("Pow", x, np.float32(3)), np.float32(0.044715)))
        step = w.op("Tanh", w.op("Mul", cubic, np.float32(math.sqrt(2 / math.pi))))
    else:
        step = w.op("Erf", w.op("Div", x, np.float32(math.sqrt(2))))
    return w.op("Mul", w.op("Mul", x, w.op("Add", step, np.float32(1))), np.float32(0.5))


@reads("Gelu")
def read_gelu(op: Operator) -> Value:
    return op.pointwise("GELU", gelu_param={"approximate": True} if op.get("approximate") == "tanh" else None)


@reads("Erf")
def read_erf(op: Operator) -> Value:
    raise Unsupported("it is not part of a GELU")


@reads("Mish")
def read_mish(op: Operator) -> Value:
    x = op.value(0)
    gate = op.add("TanH", [op.add("BNLL", [x], role="softplus")], role="gate")
    return x.like(op.add("Eltwise", [x, gate], eltwise_param={"operation": "PROD"}))


def _log_of_base(options: Any) -> np.float32:
    return np.float32(1 if options.base == -1 else math.log(options.base))


@writes("Exp")
def write_exp(w: Writer, node: Node, x: str) -> str:
    options = node.layer.proto.exp_param
    return w.op("Exp", w.op("Mul", w.affine(x, options), _log_of_base(options)))


@writes("Log")
def write_log(w: Writer, node: Node, x: str) -> str:
    options = node.layer.proto.log_param
    return w.op("Div", w.op("Log", w.affine(x, options)), _log_of_base(options))


@writes("Power")
def write_power(w: Writer, node: Node, x: str) -> str:
    options = node.layer.proto.power_param
    return w.op("Pow", w.affine(x, options), np.float32(options.power))


@reads("Neg Pow Reciprocal Sqrt")
def read_power(op: Operator) -> Value:
    if op.type == "Pow" and op.constant(1).size > 1:
        raise Unsupported("it has more than one exponent")
    options = {"Neg": {"scale": -1}, "Reciprocal": {"power": -1}, "Sqrt": {"power": 0.5}}.get(op.type)
    return op.pointwise("Power", power_param=options or {"power": op.constant(1).item()})


@writes("Threshold")
def write_threshold(w: Writer, node: Node, x: str) -> str:
    above = w.op("Greater", x, np.float32(node.layer.proto.threshold_param.threshold))
    return w.op("Cast", above, to=onnx.TensorProto.FLOAT)


@writes("PReLU")
def write_prelu(w: Writer, node: Node, x: str) -> str:
    return w.op("PRelu", x, w.weights[node.name][0].reshape(-1, *[1] * (len(node.input.dims) - 2)))


@reads("PRelu")
def read_prelu(op: Operator) -> Value:
    x = op.value(0)
    slopes = op.weights(1)
    if slopes.size == 1:
        return x.like(op.add("PReLU", [x], [slopes.reshape(())], prelu_param={"channel_shared": True}))
    return x.like(op.add("PReLU", [x], [op.per_channel(x, 1)]))
