"""A net as an ONNX model: a small function for each layer type."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

from ecaffe.errors import EcaffeError
from ecaffe.graph.geometry import Blob
from ecaffe.graph.layers.joins import crop_offsets
from ecaffe.graph.node import Node, channel_axis
from ecaffe.runtime.caffemodel import MAX_BYTES, Array
from ecaffe.runtime.network import inputs_of
from ecaffe.runtime.weights import batch_norm_statistics

OPSET = 19
_F = np.float32


class _Writer:
    def __init__(self, weights: Mapping[str, list[Array]]) -> None:
        self.weights = weights
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def op(self, kind: str, *inputs: object, **attributes: object) -> str:
        """Inputs that are not names become constants."""
        names = []
        for value in inputs:
            if not isinstance(value, str):
                self.constants.append(numpy_helper.from_array(np.asarray(value), f"constant {len(self.constants)}"))
            names.append(value if isinstance(value, str) else self.constants[-1].name)
        self.nodes.append(helper.make_node(kind, names, [f"value {len(self.nodes)}"], **attributes))
        return str(self.nodes[-1].output[0])

    def affine(self, x: str, options: Any) -> str:
        return self.op("Add", self.op("Mul", x, _F(options.scale)), _F(options.shift))


def _window(node: Node) -> dict[str, list[int]]:
    return {
        "kernel_shape": [window.kernel for window in node.windows],
        "strides": [window.stride for window in node.windows],
        "dilations": [window.spacing for window in node.windows],
    }


def _pads(node: Node) -> tuple[list[int], list[int]]:
    """Before and after. These give Caffe's output size on any input, with no rounding up left to do."""
    return [w.pad for w in node.windows], [w.growth + w.span - w.pad for w in node.windows]


def _convolution(w: _Writer, node: Node, x: str) -> str:
    kind = "ConvTranspose" if node.type == "Deconvolution" else "Conv"
    group = node.layer.proto.convolution_param.group
    return w.op(kind, x, *w.weights[node.name], pads=_pads(node)[0] * 2, group=group, **_window(node))


def _im2col(w: _Writer, node: Node, x: str) -> str:
    """A depthwise convolution with one filter for each tap."""
    (rows, cols), channels = _window(node)["kernel_shape"], node.input.channels
    taps = np.tile(np.eye(rows * cols, dtype=_F).reshape(-1, 1, rows, cols), (channels, 1, 1, 1))
    return w.op("Conv", x, taps, pads=_pads(node)[0] * 2, group=channels, **_window(node))


def _average(w: _Writer, node: Node, x: str) -> str:
    """A depthwise convolution. The divisor counts the padding and not the overhang, which AveragePool cannot."""
    (before, after), window = _pads(node), _window(node)
    taps = np.ones((node.input.channels, 1, *window["kernel_shape"]), _F)
    if before == after:
        return w.op("Conv", x, taps / taps[0].size, group=len(taps), pads=before * 2, **window)
    padded = w.op("Concat", [1, 1], w.op("Add", w.op("Shape", x, start=2), np.multiply(before, 2)), axis=0)
    counted = w.op(
        "Conv", w.op("Expand", _F(1), padded), taps[:1], pads=[0, 0, *np.subtract(after, before).tolist()], **window
    )
    return w.op("Div", w.op("Conv", x, taps, group=len(taps), pads=before + after, **window), counted)


def _pooling(w: _Writer, node: Node, x: str) -> str:
    options, (before, after) = node.layer.proto.pooling_param, _pads(node)
    if options.pool == options.STOCHASTIC:
        raise _refusal(node, "stochastic pooling")
    if node.whole_map:
        return w.op("GlobalMaxPool" if options.pool == options.MAX else "GlobalAveragePool", x)
    if options.pool == options.AVE:
        return _average(w, node, x)
    if all(pad < window.kernel for pad, window in zip(before + after, node.windows * 2)):
        return w.op("MaxPool", x, pads=before + after, **_window(node))
    # ONNX Runtime refuses a pad as large as the undilated kernel.
    return w.op("MaxPool", w.op("Pad", x, [0, 0, *before, 0, 0, *after], np.finfo(_F).min), **_window(node))


def _lrn(w: _Writer, node: Node, x: str) -> str:
    options = node.layer.proto.lrn_param
    if not node.windows:
        return w.op("LRN", x, size=options.local_size, alpha=options.alpha, beta=options.beta, bias=options.k)
    energy = w.op("Mul", _average(w, node, w.op("Mul", x, x)), _F(options.alpha))
    return w.op("Mul", x, w.op("Pow", w.op("Add", energy, _F(1)), _F(-options.beta)))


def _batch_norm(w: _Writer, node: Node, x: str) -> str:
    mean, variance = batch_norm_statistics(w.weights[node.name])
    epsilon = node.layer.proto.batch_norm_param.eps
    return w.op("BatchNormalization", x, np.ones_like(mean), np.zeros_like(mean), mean, variance, epsilon=epsilon)


def _scale(w: _Writer, node: Node, x: str, *factor: str) -> str:
    options, weights = getattr(node.layer.proto, f"{node.type.lower()}_param"), w.weights.get(node.name, [])
    axes = len(node.bottoms[1].dims) if factor else weights[0].ndim
    trailing = len(node.input.dims) - node.axis(options.axis) - axes if axes else 0
    operands: list[object] = [
        w.op("Unsqueeze", y, list(range(axes, axes + trailing))) if trailing else y for y in factor
    ]
    operands += [values.reshape(values.shape + (1,) * trailing) for values in weights]
    for kind, operand in zip(("Mul", "Add") if node.type == "Scale" else ("Add",), operands):
        x = w.op(kind, x, operand)
    return x


def _eltwise(w: _Writer, node: Node, *xs: str) -> str:
    options = node.layer.proto.eltwise_param
    x, *others = [w.op("Mul", y, _F(factor)) for y, factor in zip(xs, options.coeff)] or xs
    for other in others:
        x = w.op({options.PROD: "Mul", options.SUM: "Add", options.MAX: "Max"}[options.operation], x, other)
    return x


def _slice(w: _Writer, node: Node, x: str) -> list[str]:
    axis = channel_axis(node)
    edges = np.cumsum([0, *(top.dims[axis] for top in node.tops)])
    return [w.op("Slice", x, [begin], [end], [axis]) for begin, end in zip(edges, edges[1:])]


def _crop(w: _Writer, node: Node, x: str, like: str) -> str:
    starts = crop_offsets(node)
    first = 4 - len(starts)
    return w.op("Slice", x, starts, w.op("Add", w.op("Shape", like, start=first), starts), list(range(first, 4)))


def _edge_pad(w: _Writer, node: Node, x: str) -> str:
    pad = node.layer.proto.edge_pad_param
    sides = np.array([[pad.top, pad.left], [pad.bottom, pad.right]], np.int64)
    x = w.op("Pad", x, np.pad(sides.clip(0), ((0, 0), (2, 0))).ravel(), mode="edge")
    return (
        w.op("Slice", x, (-sides[0]).clip(0), np.where(sides[1] < 0, sides[1], 2**31), [2, 3]) if sides.min() < 0 else x
    )


def _inner_product(w: _Writer, node: Node, x: str) -> str:
    options = node.layer.proto.inner_product_param
    if node.axis(options.axis) != 1:
        raise _refusal(node, "an InnerProduct from another axis than 1")
    return w.op("Gemm", w.op("Flatten", x), *w.weights[node.name], transB=int(not options.transpose))


def _reshape(w: _Writer, node: Node, x: str) -> str:
    return w.op("Reshape", x, [-1, *node.tops[0].dims[1:]])


def _argmax(w: _Writer, node: Node, x: str) -> str:
    options = node.layer.proto.argmax_param
    if options.top_k != 1 or options.out_max_val or not options.HasField("axis"):
        raise _refusal(node, "an ArgMax with top_k or out_max_val, or with no axis")
    return w.op("Cast", w.op("ArgMax", x, axis=options.axis, select_last_index=1), to=onnx.TensorProto.FLOAT)


def _relu(w: _Writer, node: Node, x: str) -> str:
    slope = node.layer.proto.relu_param.negative_slope
    return w.op("LeakyRelu", x, alpha=slope) if slope else w.op("Relu", x)


def _log_of_base(options: Any) -> np.float32:
    return _F(1 if options.base == -1 else math.log(options.base))


def _plain(kind: str) -> Callable[..., str]:
    return lambda w, n, x: w.op(kind, x)


def _refusal(node: Node, what: str) -> EcaffeError:
    return node.layer.error(f"there is no ONNX form here for {what}. Export the net up to this layer.")


_LAYERS: dict[str, Callable[..., str | list[str]]] = {
    "Convolution": _convolution, "EConv": _convolution, "Deconvolution": _convolution, "Pooling": _pooling,
    "EPool": _pooling, "Scale": _scale, "Bias": _scale, "Flatten": _reshape, "Reshape": _reshape,
    "ArgMax": _argmax, "BatchNorm": _batch_norm, "Crop": _crop, "EdgePad": _edge_pad, "Eltwise": _eltwise,
    "Im2col": _im2col, "InnerProduct": _inner_product, "LRN": _lrn, "ReLU": _relu, "Slice": _slice,
    "AbsVal": _plain("Abs"), "BNLL": _plain("Softplus"), "Sigmoid": _plain("Sigmoid"), "TanH": _plain("Tanh"),
    "Clip": lambda w, n, x: w.op("Clip", x, _F(n.layer.proto.clip_param.min), _F(n.layer.proto.clip_param.max)),
    "Concat": lambda w, n, *xs: w.op("Concat", *xs, axis=channel_axis(n)),
    "Dropout": lambda w, n, x: x,
    "ELU": lambda w, n, x: w.op("Elu", x, alpha=n.layer.proto.elu_param.alpha),
    "Exp": lambda w, n, x: w.op("Exp", w.op("Mul", w.affine(x, p := n.layer.proto.exp_param), _log_of_base(p))),
    "Log": lambda w, n, x: w.op("Div", w.op("Log", w.affine(x, p := n.layer.proto.log_param)), _log_of_base(p)),
    "Power": lambda w, n, x: w.op("Pow", w.affine(x, p := n.layer.proto.power_param), _F(p.power)),
    "PReLU": lambda w, n, x: w.op("PRelu", x, w.weights[n.name][0].reshape(-1, *[1] * (len(n.input.dims) - 2))),
    "Softmax": lambda w, n, x: w.op("Softmax", x, axis=n.layer.proto.softmax_param.axis),
    "Split": lambda w, n, x: [x] * len(n.tops),
    "Swish": lambda w, n, x: w.op("Mul", x, w.op("Sigmoid", w.op("Mul", x, _F(n.layer.proto.swish_param.beta)))),
    "Threshold": lambda w, n, x: w.op(
        "Cast", w.op("Greater", x, _F(n.layer.proto.threshold_param.threshold)), to=onnx.TensorProto.FLOAT
    ),
    "Tile": lambda w, n, x: w.op("Concat", *[x] * n.layer.proto.tile_param.tiles, axis=n.layer.proto.tile_param.axis),
}  # fmt: skip


def _port(name: str, blob: Blob, free: bool) -> Any:
    dims: list[int | str] = ["batch", *blob.dims[1:]]
    if free and len(dims) == 4:
        dims[2:] = f"{name} height", f"{name} width"
    return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, dims)


def serialized(
    nodes: list[Node], weights: Mapping[str, list[Array]], outputs: Sequence[Blob], free: bool = True,
    metadata: Mapping[str, str] | None = None,
) -> bytes:  # fmt: skip
    """Inputs and outputs keep their blobs' names. `free` leaves height and width open."""
    if sum(array.nbytes for arrays in weights.values() for array in arrays) > 0.99 * MAX_BYTES:
        raise EcaffeError(
            f"{nodes[0].layer.source}: the weights pass ONNX's 2 GB for one file. Export a part of the net."
        )
    writer, inputs = _Writer(weights), inputs_of(nodes)
    values = {blob: blob.name for blob in inputs}
    for node in nodes:
        if node.type not in _LAYERS or not all(top.shape for top in node.tops):
            raise _refusal(node, f"this {node.type} layer")
        made = _LAYERS[node.type](writer, node, *(values[blob] for blob in node.bottoms))
        if isinstance(made, str) and len(node.tops) > 1:
            raise _refusal(node, f"a {node.type} layer with several tops")
        values.update(zip(node.tops, [made] if isinstance(made, str) else made))
    names = [blob.name + " out" * any(blob.name == x.name for x in inputs) for blob in outputs]
    writer.nodes += [helper.make_node("Identity", [values[blob]], [name]) for blob, name in zip(outputs, names)]
    ports = [_port(blob.name, blob, free) for blob in inputs], [_port(*pair, free) for pair in zip(names, outputs)]
    graph = helper.make_graph(writer.nodes, "net", *ports, writer.constants)
    model = helper.make_model(
        graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=9, producer_name="ecaffe"
    )
    helper.set_model_props(model, dict(metadata or {}))
    return bytes(model.SerializeToString())


def session(model: bytes, threads: int) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = threads, 4
    return onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
