"""A case of each layer that ecaffe adds to Caffe, with what it computes in NumPy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.special

from ecaffe.caffe.graph.schema import Message, make_layer

SHAPE = (2, 32, 41, 46)  # of every bottom
Values = Any  # float64 arrays
Reference = Callable[..., Values]
Cases = dict[str, tuple[Message, Reference]]


def _taps(x: Values, kernel: int, est: int, stride: int = 1) -> Values:
    """batch x channels x rows x columns x kernel x kernel."""
    windows = np.lib.stride_tricks.sliding_window_view(x, ((kernel - 1) * est + 1,) * 2, (2, 3))
    return windows[:, :, ::stride, ::stride, ::est, ::est]


def _padded(x: Values, before: int, after: int, **how: Any) -> Values:
    return np.pad(x, ((0, 0), (0, 0), (before, after), (before, after)), **how)


def _convolve(x: Values, filters: Values, bias: Values, *, est: int, stride: int, group: int) -> Values:
    parts = zip(
        np.split(_taps(_padded(x, est, est), filters.shape[-1], est, stride), group, 1), np.split(filters, group)
    )
    sums = [np.einsum("ncyxij,ocij->noyx", *pair, optimize=True) for pair in parts]
    return np.concatenate(sums, 1) + bias[:, None, None]


def _pool(x: Values, *, reduce: Reference) -> Values:
    """Kernel 3, eST 2, overhang 2."""
    return reduce(_taps(_padded(x, 0, 2, constant_values=np.nan), 3, 2), (4, 5))


def _windows() -> Cases:
    cases: Cases = {}
    for kernel, est, stride, group in ((3, 2, 1, 1), (7, 2, 1, 1), (1, 1, 1, 1), (3, 3, 2, 2), (3, 2, 1, 32)):
        window = {"kernel_size": [kernel], "est": est, "pad": [est], "stride": [stride]}
        layer = make_layer("y", "EConv", ["x"], convolution_param={"num_output": 32, "group": group, **window})
        name = (
            f"EConv {kernel}x{kernel}, eST {est}"
            + (f", stride {stride}" if stride > 1 else "")
            + (f", {group} groups" if group > 1 else "")
        )
        cases[name] = layer, partial(_convolve, est=est, stride=stride, group=group)
    for kind, reduce in (("MAX", np.nanmax), ("AVE", np.nanmean)):
        options = {"pool": kind, "kernel_size": 3, "est": 2, "overhang": 2}
        cases[f"EPool {kind}"] = make_layer("y", "EPool", ["x"], pooling_param=options), partial(_pool, reduce=reduce)
    options = {"num_output": 32, "kernel_size": [3], "pad": [1], "group": 32}
    for kind in ("ConvolutionDepthwise", "DepthwiseConvolution"):
        cases[kind] = (
            make_layer("y", kind, ["x"], convolution_param=options),
            partial(_convolve, est=1, stride=1, group=32),
        )
    return cases


def _standardised(x: Values, axes: tuple[int, ...]) -> Values:
    return (x - x.mean(axes, keepdims=True)) / np.sqrt(x.var(axes, keepdims=True) + 0.01)


def _shuffled(x: Values) -> Values:
    return x.reshape(len(x), 2, -1, *x.shape[2:]).swapaxes(1, 2).reshape(x.shape)


def _phase_means(x: Values) -> Values:
    means = [x[..., row::2, col::2].mean((2, 3)) for row in (0, 1) for col in (0, 1)]
    return np.stack(means, 2).reshape(*x.shape[:2], 2, 2)


def _phase_batch(x: Values) -> Values:
    whole = np.pad(x, ((0, 0), (0, 0), (0, 1), (0, 0)))
    return np.concatenate([whole[..., row::2, col::2] for row in (0, 1) for col in (0, 1)])


def _halfway_too(x: Values) -> Values:
    """Bilinear, from corner to corner."""
    for axis in (2, 3):
        twice = x.repeat(2, axis)
        x = (np.delete(twice, 0, axis) + np.delete(twice, -1, axis)) / 2
    return x


_SIDES = {"top": 2, "left": 2, "bottom": 3, "right": 3}
# Each type's options and reference.
_OTHERS: dict[str, tuple[dict[str, Any], Reference]] = {
    "EdgePad": ({"edge_pad_param": _SIDES}, lambda x: _padded(x, 2, 3, mode="edge")),
    "GELU": ({}, lambda x: x * scipy.special.ndtr(x)),
    "GroupNorm": (
        {"group_norm_param": {"group": 4, "eps": 0.01}},
        lambda x: _standardised(x.reshape(len(x), 4, -1), (2,)).reshape(x.shape),
    ),
    "HardSigmoid": ({}, lambda x: np.clip(x / 6 + 0.5, 0, 1)),
    "HardSwish": ({}, lambda x: x * np.clip(x / 6 + 0.5, 0, 1)),
    "Interp": ({"interp_param": {"zoom_factor": 2}}, _halfway_too),
    "LayerNorm": ({"layer_norm_param": {"eps": 0.01}}, lambda x: _standardised(x, (1,))),
    "LogSoftmax": ({}, lambda x: scipy.special.log_softmax(x, 1)),
    "Pad": ({"pad_param": _SIDES | {"mode": "REFLECT"}}, lambda x: _padded(x, 2, 3, mode="reflect")),
    "PhaseBatch": ({"phase_batch_param": {"phases": 2, "shift": 1, "stride": 2, "fill": 0}}, _phase_batch),
    "PhaseMean": ({"pooling_param": {"est": 2}}, _phase_means),
    "ReLU6": ({}, lambda x: np.clip(x, 0, 6)),
    "Resize": ({"resize_param": {"scale": [2], "mode": "NEAREST"}}, lambda x: x.repeat(2, 2).repeat(2, 3)),
    "ShuffleChannel": ({"shuffle_channel_param": {"group": 2}}, _shuffled),
    "SiLU": ({}, lambda x: x * scipy.special.expit(x)),
}


def cases() -> Cases:
    found = _windows()
    for kind, (options, reference) in _OTHERS.items():
        found[kind] = make_layer("y", kind, ["x"], **options), reference
    found["Axpy"] = make_layer("y", "Axpy", ["gate", "x", "added"]), lambda gate, x, added: gate * x + added
    found["L1Loss"] = make_layer("y", "L1Loss", ["x", "target"]), lambda x, target: np.abs(x - target).sum() / len(x)
    return found
