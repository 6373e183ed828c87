"""The benchmark's nets in ONNX Runtime."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

from ecaffe.graph import shapes
from ecaffe.graph.geometry import Blob
from ecaffe.graph.shapes import Node
from ecaffe.runtime.caffemodel import Array
from ecaffe.runtime.network import inputs_of
from ecaffe.runtime.weights import batch_norm_statistics

OPSET = 19  # the first with dilated average pooling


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


def _window(node: Node) -> dict[str, list[int]]:
    return {
        "kernel_shape": [window.kernel for window in node.windows],
        "strides": [window.stride for window in node.windows],
        "dilations": [window.spacing for window in node.windows],
    }


def _convolution(w: _Writer, node: Node, x: str) -> str:
    kind = "ConvTranspose" if node.type == "Deconvolution" else "Conv"
    pads, group = [window.pad for window in node.windows] * 2, node.layer.proto.convolution_param.group
    return w.op(kind, x, *w.weights[node.name], pads=pads, group=group, **_window(node))


def _pooling(w: _Writer, node: Node, x: str) -> str:
    options = node.layer.proto.pooling_param
    is_max = options.pool == options.MAX
    before = [window.pad for window in node.windows]
    after = [window.growth + window.span - window.pad for window in node.windows]
    if node.whole_map:
        return w.op("GlobalMaxPool" if is_max else "GlobalAveragePool", x)
    if not is_max:
        if any(before + after):
            raise node.layer.error("a padded or overhanging average has no ONNX form here.")
        # A depthwise convolution, which ONNX Runtime runs faster than a dilated AveragePool.
        filters = np.ones((node.input.channels, 1, *_window(node)["kernel_shape"]), np.float32)
        return w.op("Conv", x, filters / filters[0].size, group=len(filters), **_window(node))
    if all(pad < window.kernel for pad, window in zip(before + after, node.windows * 2)):
        return w.op("MaxPool", x, pads=before + after, **_window(node))
    # ONNX Runtime refuses a pad as large as the undilated kernel.
    return w.op("MaxPool", w.op("Pad", x, [0, 0, *before, 0, 0, *after], np.float32(-np.inf)), **_window(node))


def _batch_norm(w: _Writer, node: Node, x: str) -> str:
    mean, variance = batch_norm_statistics(w.weights[node.name])
    epsilon = node.layer.proto.batch_norm_param.eps
    return w.op("BatchNormalization", x, np.ones_like(mean), np.zeros_like(mean), mean, variance, epsilon=epsilon)


def _scale(w: _Writer, node: Node, x: str) -> str:
    for kind, values in zip(("Mul", "Add"), w.weights[node.name]):
        x = w.op(kind, x, values.reshape(-1, *[1] * (len(node.input.dims) - 2)))
    return x


def _crop(w: _Writer, node: Node, x: str, like: str) -> str:
    starts = shapes.crop_offsets(node)
    first = 4 - len(starts)
    return w.op("Slice", x, starts, w.op("Add", w.op("Shape", like, start=first), starts), list(range(first, 4)))


def _edge_pad(w: _Writer, node: Node, x: str) -> str:
    pad = node.layer.proto.edge_pad_param
    return w.op("Pad", x, [0, 0, pad.top, pad.left, 0, 0, pad.bottom, pad.right], mode="edge")


_LAYERS: dict[str, Callable[..., str]] = {
    **dict.fromkeys(("Convolution", "EConv", "Deconvolution"), _convolution),
    **dict.fromkeys(("Pooling", "EPool"), _pooling),
    "BatchNorm": _batch_norm,
    "Crop": _crop,
    "Dropout": lambda w, node, x: x,
    "EdgePad": _edge_pad,
    "Eltwise": lambda w, node, a, b: w.op("Add", a, b),
    "InnerProduct": lambda w, node, x: w.op("Gemm", w.op("Flatten", x), *w.weights[node.name], transB=1),
    "ReLU": lambda w, node, x: w.op("Relu", x),
    "Scale": _scale,
}


def _port(name: str, blob: Blob) -> Any:
    free = [f"{blob.name} {axis}" for axis in ("height", "width")][: len(blob.dims) - 2]
    return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1, blob.channels, *free])


def to_onnx(nodes: list[Node], weights: Mapping[str, list[Array]]) -> onnx.ModelProto:
    """For the layers and options of the benchmark's nets; its last layer gives the output."""
    writer = _Writer(weights)
    inputs = inputs_of(nodes)
    values = {blob: blob.name for blob in inputs}
    for node in nodes:
        values[node.tops[0]] = _LAYERS[node.type](writer, node, *(values[blob] for blob in node.bottoms))
    output = nodes[-1].tops[0]
    ports = [_port(blob.name, blob) for blob in inputs], [_port(values[output], output)]
    graph = helper.make_graph(writer.nodes, "net", *ports, writer.constants)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=9)


def runner(
    nodes: list[Node], weights: Mapping[str, list[Array]], picture: Array, threads: int
) -> Callable[[], list[Array]]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 3
    model = to_onnx(nodes, weights).SerializeToString()
    session = onnxruntime.InferenceSession(model, options, providers=["CPUExecutionProvider"])
    return lambda: list(session.run(None, {session.get_inputs()[0].name: picture}))
