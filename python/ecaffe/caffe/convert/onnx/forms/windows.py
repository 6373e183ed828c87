"""Convolution, pooling and padding."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ecaffe.caffe.convert.onnx.reader import Operator, Unsupported, reads
from ecaffe.caffe.convert.onnx.values import Value
from ecaffe.caffe.convert.onnx.writer import Writer, no_form, writes
from ecaffe.caffe.graph.layers.padding import sides_of
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.graph.schema import LayerParameter, Message
from ecaffe.caffe.graph.windows import LOWER, UPPER, Windows, options_of, read_est, same_padded, write_windows
from ecaffe.geometry import Window


def window_of(node: Node) -> dict[str, list[int]]:
    return {
        "kernel_shape": [window.kernel for window in node.windows],
        "strides": [window.stride for window in node.windows],
        "dilations": [window.spacing for window in node.windows],
    }


def pads_of(node: Node) -> tuple[list[int], list[int]]:
    """Before and after. These give Caffe's output size on any input, with no rounding up left to do."""
    return [w.pad for w in node.windows], [w.growth + w.span - w.pad for w in node.windows]


def read_windows(op: Operator, x: Value, kernel: Sequence[int], ceil: bool = False) -> Windows:
    """With the padding that a Pad before it has left to be done."""
    if len(kernel) != 2:
        raise Unsupported(f"its window has {len(kernel)} axes, not rows and columns")
    strides = op.get("strides", [1, 1])
    dilations = op.get("dilations", [1, 1])
    pads = op.get("pads", [0] * 4)
    mode = op.get("auto_pad", "NOTSET")
    windows = []
    for axis, size in enumerate(x.blob.size):
        window = Window(kernel[axis], strides[axis], dilation=dilations[axis])
        before, after = (0, 0) if mode == "VALID" else (pads[axis], pads[axis + 2])
        if mode.startswith("SAME"):
            same = same_padded(window, size + sum(x.pads[axis::2]), mode == "SAME_UPPER")
            before, after = same.pad, same.pad + same.overhang
        before, after = before + x.pads[axis], after + x.pads[axis + 2]
        windows.append(replace(window, pad=before, overhang=after - before + ceil * (window.stride - 1)))
    return tuple(windows)


def _same_mode(op: Operator, x: Value, windows: Windows) -> int | None:
    """The option `same`, where the padding depends on the size."""
    mode = op.get("auto_pad", "NOTSET")
    if all(window.stride == 1 or not window.span for window in windows):
        return None
    if mode.startswith("SAME") and not any(x.pads):
        return UPPER if mode == "SAME_UPPER" else LOWER
    is_same = all(window == same_padded(window, size, upper=True) for window, size in zip(windows, x.blob.size))
    return UPPER if op.reader.pads_like_tensorflow and is_same else None


def _write(options: Message, windows: Windows, same: int | None) -> None:
    write_windows(options, tuple(replace(window, pad=0, overhang=0) for window in windows) if same else windows)
    if same:
        options.same = same
        for name in ("overhang", "overhang_h", "overhang_w"):
            options.ClearField(name)


def _padding_of(node: Node, before: list[int], after: list[int]) -> dict[str, object]:
    same = options_of(node.layer.proto).same
    return {"auto_pad": "SAME_UPPER" if same == UPPER else "SAME_LOWER"} if same else {"pads": before + after}


@writes("Convolution ConvolutionDepthwise Deconvolution DepthwiseConvolution EConv")
def write_convolution(w: Writer, node: Node, x: str) -> str:
    filters = w.weights[node.name][0]
    (before, after) = pads_of(node)
    if node.type == "Deconvolution":
        group = node.layer.proto.convolution_param.group
        return w.op("ConvTranspose", x, *w.weights[node.name], pads=before * 2, group=group, **window_of(node))
    if min(after) < 0:  # ONNX has no negative padding
        x = w.op("Slice", x, [0, 0], [n if n < 0 else 2**31 for n in after], [2, 3])
        after = [max(n, 0) for n in after]
    group = node.input.channels // filters.shape[1]
    return w.op("Conv", x, *w.weights[node.name], group=group, **_padding_of(node, before, after), **window_of(node))


def _add_convolution(
    op: Operator, kind: str, x: Value, outputs: int, windows: Windows, same: int | None = None
) -> Value:
    weights = [op.weights(1), *([op.weights(2)] if op.has(2) else [])]
    options = LayerParameter(convolution_param={"num_output": outputs}).convolution_param
    if op.get("group", 1) != 1:
        options.group = op.get("group")
    if not op.has(2):
        options.bias_term = False
    _write(options, windows, same)
    return op.add(kind, [x], weights, convolution_param=options)


@reads("Conv")
def read_convolution(op: Operator) -> Value:
    x = op.map(0, padded_with=0)
    filters = op.constant(1)
    windows = read_windows(op, x, filters.shape[2:])
    same = _same_mode(op, x, windows)
    kind = "EConv" if same or any(window.overhang for window in windows) else "Convolution"
    return _add_convolution(op, kind, x, len(filters), windows, same)


@reads("ConvTranspose")
def read_deconvolution(op: Operator) -> Value:
    x = op.map(0)
    filters = op.constant(1)
    if op.get("output_shape") or op.get("auto_pad", "NOTSET") not in ("NOTSET", "VALID"):
        raise Unsupported("it takes its padding from output_shape or auto_pad")
    windows = read_windows(op, x, filters.shape[2:])
    cut_after = [w.pad + w.overhang - more for w, more in zip(windows, op.get("output_padding", [0, 0]))]
    if min(cut_after) < 0:
        raise Unsupported("its output_padding is larger than its padding")
    common = tuple(replace(w, pad=min(w.pad, after), overhang=0) for w, after in zip(windows, cut_after))
    y = _add_convolution(op, "Deconvolution", x, filters.shape[1] * op.get("group", 1), common)
    before = [kept.pad - w.pad for kept, w in zip(common, windows)]
    return op.reader.padded(op, y, [*before, *(kept.pad - after for kept, after in zip(common, cut_after))])


@writes("Im2col")
def write_im2col(w: Writer, node: Node, x: str) -> str:
    """A depthwise convolution with one filter for each tap."""
    (rows, cols) = window_of(node)["kernel_shape"]
    channels = node.input.channels
    taps = np.tile(np.eye(rows * cols, dtype=np.float32).reshape(-1, 1, rows, cols), (channels, 1, 1, 1))
    return w.op("Conv", x, taps, pads=pads_of(node)[0] * 2, group=channels, **window_of(node))


def average_of(w: Writer, node: Node, x: str) -> str:
    """A depthwise convolution. The divisor never counts the overhang, which AveragePool cannot say."""
    (before, after) = pads_of(node)
    window = window_of(node)
    taps = np.ones((node.input.channels, 1, *window["kernel_shape"]), np.float32)
    counted = before if node.layer.proto.pooling_param.count_padding else [0, 0]
    if before == after == counted:
        return w.op("Conv", x, taps / taps[0].size, group=len(taps), pads=before * 2, **window)
    shape = w.op("Concat", [1, 1], w.op("Add", w.op("Shape", x, start=2), np.multiply(counted, 2)), axis=0)
    uncounted = np.subtract(before + after, counted * 2).tolist()
    divisor = w.op(
        "Max", w.op("Conv", w.op("Expand", np.float32(1), shape), taps[:1], pads=uncounted, **window), np.float32(1)
    )
    return w.op("Div", w.op("Conv", x, taps, group=len(taps), pads=before + after, **window), divisor)


@writes("EPool Pooling")
def write_pooling(w: Writer, node: Node, x: str) -> str:
    options = node.layer.proto.pooling_param
    (before, after) = pads_of(node)
    if options.pool == options.STOCHASTIC:
        raise no_form(node, "stochastic pooling")
    if node.whole_map:
        return w.op("GlobalMaxPool" if options.pool == options.MAX else "GlobalAveragePool", x)
    if options.same and options.pool == options.AVE and not options.count_padding:
        return w.op("AveragePool", x, **_padding_of(node, before, after), **window_of(node))
    if options.same and options.pool == options.AVE:
        raise no_form(node, "an average with the option same that counts its padding")
    if options.same:
        return w.op("MaxPool", x, **_padding_of(node, before, after), **window_of(node))
    if options.pool == options.AVE:
        return average_of(w, node, x)
    if all(pad < window.kernel for pad, window in zip(before + after, node.windows * 2)):
        return w.op("MaxPool", x, pads=before + after, **window_of(node))
    # ONNX Runtime refuses a pad as large as the undilated kernel.
    return w.op("MaxPool", w.op("Pad", x, [0, 0, *before, 0, 0, *after], np.finfo(np.float32).min), **window_of(node))


def global_pooling(op: Operator, x: Value, kind: str) -> Value:
    return op.add("Pooling", [x], pooling_param={"pool": kind, "global_pooling": True})


@reads("GlobalAveragePool GlobalMaxPool")
def read_global_pooling(op: Operator) -> Value:
    return global_pooling(op, op.map(0), "MAX" if op.type == "GlobalMaxPool" else "AVE")


@reads("ReduceMax ReduceMean")
def read_reduction(op: Operator) -> Value:
    x = op.value(0)
    axes = op.get("axes") or (op.constant(1).tolist() if op.has(1) else [])
    axes = [axis % len(x.shape) for axis in axes]
    kept = x.without(axes)
    if kept is None or (0 in axes and op.reader.has_free_batch):
        raise Unsupported("it reduces over other axes than all rows and columns")
    y = global_pooling(op, replace(x, shape=x.blob.dims), "MAX" if op.type == "ReduceMax" else "AVE")
    shape = [1 if axis in axes else n for axis, n in enumerate(x.shape) if axis not in axes or op.get("keepdims", 1)]
    return replace(y, shape=tuple(shape), atoms=kept)


@reads("AveragePool MaxPool")
def read_pooling(op: Operator) -> Value:
    is_max = op.type == "MaxPool"
    ceil = bool(op.get("ceil_mode", 0))
    x = op.map(0, padded_with=-math.inf if is_max else None)
    windows = tuple(replace(w, est=w.dilation, dilation=1) for w in read_windows(op, x, op.get("kernel_shape"), ceil))
    if (
        all(
            w.kernel == size and not w.pad and w.est == 1 and w.overhang < w.stride
            for w, size in zip(windows, x.blob.size)
        )
        and max(x.blob.size) > 3
        and not op.reader.has_free_size
    ):
        op.guess("pools over its whole map")
        return global_pooling(op, x, "MAX" if is_max else "AVE")
    unequal = [w.overhang - ceil * (w.stride - 1) for w in windows]
    counts = bool(op.get("count_include_pad", 0))
    if (same := _same_mode(op, x, windows)) and not ceil and (is_max or not counts):
        options = LayerParameter(
            pooling_param={"pool": "MAX"} if is_max else {"pool": "AVE", "count_padding": False}
        ).pooling_param
        _write(options, windows, same)
        return op.add("EPool", [x], pooling_param=options)
    if not is_max and counts and any(unequal) and not ceil:  # the padding is zeros that count
        x = op.reader.padded(op, x, [*(w.pad for w in windows), *(w.pad + w.overhang for w in windows)])
        windows = tuple(replace(w, pad=0, overhang=0) for w in windows)
        unequal = [0, 0]
    if min(w.overhang for w in windows) < 0 or (not is_max and counts and any(unequal)):
        raise Unsupported("it has more padding before its input than after it, or rounds up over unequal padding")
    options = LayerParameter(pooling_param={"pool": "MAX" if is_max else "AVE"}).pooling_param
    write_windows(options, windows)
    if not is_max and not counts and any(w.pad for w in windows):
        options.count_padding = False
    stock = options.count_padding and not any(unequal) and all(w.est == 1 and w.kernel >= w.stride for w in windows)
    if stock:
        for name in ("overhang", "overhang_h", "overhang_w"):
            options.ClearField(name)
        if not ceil and any(w.stride > 1 for w in windows):
            options.round_mode = options.FLOOR
    return op.add("Pooling" if stock else "EPool", [x], pooling_param=options)


@writes("LRN")
def write_lrn(w: Writer, node: Node, x: str) -> str:
    options = node.layer.proto.lrn_param
    if not node.windows:
        return w.op("LRN", x, size=options.local_size, alpha=options.alpha, beta=options.beta, bias=options.k)
    energy = w.op("Mul", average_of(w, node, w.op("Mul", x, x)), np.float32(options.alpha))
    return w.op("Mul", x, w.op("Pow", w.op("Add", energy, np.float32(1)), np.float32(-options.beta)))


@reads("LRN")
def read_lrn(op: Operator) -> Value:
    if op.get("size") % 2 == 0:
        raise Unsupported("its size is even")
    options = {
        "local_size": op.get("size"),
        "alpha": op.get("alpha", 1e-4),
        "beta": op.get("beta", 0.75),
        "k": op.get("bias", 1),
    }
    return op.add("LRN", [op.map(0)], lrn_param=options)


def _padded_within_phases(w: Writer, x: str, axis: int, before: int, after: int, est: int, reflects: bool) -> str:
    """Each new position is gathered from its own phase."""
    length = w.length(x, axis)
    positions = w.op("Range", np.int64(-before), w.op("Add", length, np.int64(after)), np.int64(1))
    phase = w.op("Mod", positions, np.int64(est))
    own = w.op("Div", w.op("Sub", positions, phase), np.int64(est))
    last = w.op("Div", w.op("Sub", w.op("Sub", length, np.int64(1)), phase), np.int64(est))
    if reflects:
        there_and_back = w.op("Max", w.op("Add", last, last), np.int64(1))
        own = w.op("Mod", w.op("Abs", own), there_and_back)
        own = w.op("Min", own, w.op("Sub", there_and_back, own))
    own = w.op("Max", w.op("Min", own, last), np.int64(0))
    return w.op("Gather", x, w.op("Add", phase, w.op("Mul", own, np.int64(est))), axis=axis)


@writes("EdgePad Pad")
def write_padding(w: Writer, node: Node, x: str) -> str:
    pad = sides_of(node.layer.proto)
    sides = np.array([[pad.top, pad.left], [pad.bottom, pad.right]], np.int64)
    ests = read_est(node.layer, pad)
    mode = (
        "edge"
        if node.type == "EdgePad"
        else {pad.ZEROS: "constant", pad.REFLECT: "reflect", pad.EDGE: "edge"}[pad.mode]
    )
    if mode != "constant" and max(ests) > 1:
        for axis in (0, 1):
            x = _padded_within_phases(w, x, 2 + axis, sides[0, axis], sides[1, axis], ests[axis], mode == "reflect")
        return x
    x = w.op("Pad", x, np.pad(sides.clip(0), ((0, 0), (2, 0))).ravel(), mode=mode)
    if sides.min() >= 0:
        return x
    return w.op("Slice", x, (-sides[0]).clip(0), np.where(sides[1] < 0, sides[1], 2**31), [2, 3])


@reads("Pad")
def read_padding(op: Operator) -> Value:
    """Constant padding waits for the window after it, which may do it itself."""
    x = op.value(0)
    mode = op.get("mode", "constant")
    given = np.reshape(op.get("pads") or op.constant(1), (2, -1))
    pads = np.zeros((2, len(x.shape)), int)
    pads[:, op.constant(3) if op.has(3) else slice(None)] = given
    if not pads.any():
        return x
    axes = x.map_axes()
    if axes is None or np.delete(pads, axes, 1).any():
        raise Unsupported("it pads other axes than rows and columns")
    fill = op.constant(2).item() if op.has(2) else op.get("value", 0)
    sides = pads[:, axes].ravel().tolist()
    if mode in ("edge", "reflect"):
        return op.reader.padded(op, x, sides, mode.upper())
    if mode == "constant" and fill == 0 and min(sides) < 0:
        return op.reader.padded(op, x, sides)
    if mode != "constant" or not (fill == 0 or fill < -1e30) or min(sides) < 0:
        raise Unsupported(
            f"it pads with {fill if mode == 'constant' else mode}, not with zeros, the edge or a reflection"
        )
    return x.with_pads(tuple(sides), -math.inf if fill else 0)
