"""Convolution and its kin."""

from dataclasses import replace

from ecaffe.caffe.graph.layers.sliding import dense_windows, describe, prepare_window
from ecaffe.caffe.graph.node import LayerType, Node, infer_unknown, is_map
from ecaffe.caffe.graph.rewrite import Rewrite, declare
from ecaffe.caffe.graph.schema import Message
from ecaffe.caffe.graph.windows import Windows, at_size, convolution_windows, write_windows

_DEPTHWISE = ("ConvolutionDepthwise", "DepthwiseConvolution")


def _outputs_and_groups(node: Node) -> tuple[int, int]:
    options = node.layer.proto.convolution_param
    implied = node.input.channels if node.type in _DEPTHWISE else None
    outputs, groups = (getattr(options, x) if options.HasField(x) else implied for x in ("num_output", "group"))
    return outputs or options.num_output, groups or options.group


def infer_convolution(node: Node) -> None:
    options = node.layer.proto.convolution_param
    if not is_map(node.input) or node.axis(options.axis) != 1:
        return infer_unknown(node)
    node.windows = at_size(node.layer, convolution_windows(node.layer), node.input.size)
    inputs, outputs, groups = node.input.channels, *_outputs_and_groups(node)
    if node.type == "Im2col":
        return node.gives_map(inputs * node.windows[0].kernel * node.windows[1].kernel, node.slid())
    if not outputs or not groups or inputs % groups or outputs % groups:
        raise node.layer.error(f"group {groups} must divide its {inputs} inputs and num_output {outputs}.")
    kernel = tuple(window.kernel for window in node.windows)
    if node.type == "Deconvolution":
        filters = (inputs, outputs // groups, *kernel)
        axes = tuple(axis.spread(window) for axis, window in zip(node.input.axes, node.windows))
    else:
        filters = (outputs, inputs // groups, *kernel)
        axes = node.slid()
    node.weights = [filters, (outputs,)] if options.bias_term else [filters]
    return node.gives_map(outputs, axes)


def as_convolution(proto: Message, windows: Windows) -> None:
    if all(window.kernel == 1 for window in windows):  # one tap has no spacing
        windows = tuple(replace(window, est=1) for window in windows)
    proto.type = "EConv" if any(window.est > 1 or window.overhang for window in windows) else "Convolution"
    write_windows(proto.convolution_param, windows)


def densify_convolution(rewrite: Rewrite) -> None:
    """EConv; a stride that goes becomes 1"""
    prepare_window(rewrite)
    old = rewrite.node.windows
    proto = rewrite.proto()
    new = dense_windows(rewrite, rewrite.input, old)
    if all(a.kernel == 1 and (a.stride, a.pad, a.overhang) == (b.stride, b.pad, b.overhang) for a, b in zip(old, new)):
        return rewrite.keep()
    if rewrite.node.type in _DEPTHWISE:
        proto.convolution_param.num_output, proto.convolution_param.group = _outputs_and_groups(rewrite.node)
    as_convolution(proto, new)
    return rewrite.finish(proto, was=describe(rewrite.node.type, old))


def as_im2col(rewrite: Rewrite) -> None:
    """Im2col orders channels and taps as Flatten does. It knows eST as dilation."""
    windows = dense_windows(rewrite, rewrite.input, rewrite.node.windows)
    proto = rewrite.proto()
    proto.type = "Im2col"
    proto.ClearField("flatten_param")
    proto.ClearField("reshape_param")
    write_windows(proto.convolution_param, tuple(replace(w, dilation=w.spacing, est=1) for w in windows))
    rewrite.finish(proto, was=describe(rewrite.node.type, rewrite.node.windows))


def densify_im2col(rewrite: Rewrite) -> None:
    """dilated by eST"""
    prepare_window(rewrite)
    as_im2col(rewrite)


def _convolution(*examples: str) -> LayerType:
    options = tuple(f"convolution_param {{ {example} }}" for example in examples)
    return LayerType(infer_convolution, seeding="filters", examples=options)


declare("Convolution", _convolution("num_output: 4 kernel_size: 3"), densify_convolution)
declare(
    "EConv",
    _convolution(
        "num_output: 4 kernel_size: 3 stride: 2 overhang: 1", "num_output: 4 kernel_size: 2 est: 2 pad: 2 overhang: -1"
    ),
    densify_convolution,
)
declare(" ".join(_DEPTHWISE), _convolution("kernel_size: 3 pad: 1 stride: 2"), densify_convolution)
declare("Im2col", LayerType(infer_convolution, examples=("convolution_param { kernel_size: 2 }",)), densify_im2col)
