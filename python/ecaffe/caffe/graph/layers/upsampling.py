"""Deconvolution. The dense input already has g = gcd(eST, stride) times the positions, so that much
of the upsampling is done.

    fixed bilinear, stride s  ->  nothing, or EdgePad and a bilinear upsampler of stride s/g
    learned, stride s         ->  Power(1/g^2), Deconvolution(stride s/g, dilation eST/g)
"""

import math
from dataclasses import replace

from ecaffe.caffe.graph.layers.convolution import infer_convolution
from ecaffe.caffe.graph.layers.sliding import describe
from ecaffe.caffe.graph.node import LayerType, Node
from ecaffe.caffe.graph.rewrite import Rewrite, declare
from ecaffe.caffe.graph.schema import LayerParameter, Message
from ecaffe.caffe.graph.windows import Windows, write_windows
from ecaffe.geometry import Blob, Window, pair_text

# Positions added past the far edge, so that other image sizes, which round differently, are covered too.
_SLACK = 2


def is_fixed_bilinear(node: Node) -> bool:
    """Frozen, channel by channel, and of a bilinear kernel's size. FCN's have no filler: a script set them."""
    proto = node.layer.proto
    options = node.layer.proto.convolution_param
    if node.type != "Deconvolution" or not node.windows or options.bias_term:
        return False
    channels = node.input.channels
    filled = options.weight_filler.type == "bilinear" and options.group == channels
    return bool(
        [spec.lr_mult for spec in proto.param] == [0]
        and options.num_output == channels
        and (filled or (not options.HasField("weight_filler") and options.group in (1, channels)))
        and all(w.kernel in (2 * w.stride - 1, 2 * w.stride) and w.spacing == 1 for w in node.windows)
    )


def bilinear_fields(channels: int, windows: Windows) -> dict[str, Message]:
    """The fields of an upsampler that needs no weights."""
    options = LayerParameter(
        convolution_param={
            "num_output": channels, "group": channels, "bias_term": False, "weight_filler": {"type": "bilinear"},
        }
    ).convolution_param  # fmt: skip
    write_windows(options, windows)
    return {"param": [{"lr_mult": 0, "decay_mult": 0}], "convolution_param": options}


def _remaining_kernels(rewrite: Rewrite) -> list[Window]:
    """What is left to do: an odd kernel if the output's positions lie on the original's, else an even one."""
    windows = []
    node = rewrite.node
    for window, est, axis, wanted in zip(node.windows, rewrite.input.est, rewrite.input.dense.axes, node.tops[0].axes):
        stride = window.stride // math.gcd(window.stride, est)
        on_positions = (axis.position_at(wanted.center) * stride).denominator == 1
        windows.append(Window(2 * stride - on_positions, stride))
    return windows


def _described(node: Node) -> str:
    factor = pair_text([window.stride for window in node.windows])
    return describe(node.type, node.windows) if node.type == "Deconvolution" else f"{node.type} x{factor}"


def _upsample_over_original(rewrite: Rewrite, kernels: list[Window]) -> Blob:
    """Interpolate over all of the original's output, with no position short of neighbours."""
    blob = rewrite.input.dense
    wanted = rewrite.node.tops[0]
    like = rewrite.inputs[1].dense if len(rewrite.inputs) > 1 else None  # a Resize's second bottom
    cropped = bool(like or rewrite.readers and all(layer.proto.type == "Crop" for layer in rewrite.readers))
    before = []
    after = []
    windows = []
    extra = []
    for window, axis, target in zip(kernels, blob.axes, wanted.axes):
        kernel = window.kernel
        stride = window.stride
        start = int(axis.position_at(target.center) * stride + (kernel - 1) / 2)
        before.append(max(math.ceil((kernel - stride - start) / stride), 0))
        windows.append(replace(window, pad=start + before[-1] * stride))
        est = target.step * stride / axis.step
        size = math.ceil(target.size * est) if like else int((target.size - 1) * est) + 1  # `like` has every phase
        positions = math.ceil((size + 2 * windows[-1].pad - kernel) / stride) + 1
        after.append(positions - axis.size - before[-1] + _SLACK * cropped)
        extra.append(0 if cropped else size - (stride * (positions - 1) + kernel - 2 * windows[-1].pad))
    blob = rewrite.edge_pad(blob, before, after, "repeats the outermost predictions out to the picture's edges")
    why = f"replaces {rewrite.node.name}, which was {_described(rewrite.node)}"
    fields = bilinear_fields(blob.channels, tuple(windows))
    top = None if any(extra) or like else wanted.name
    blob = rewrite.insert(f"x{kernels[0].stride}", "Deconvolution", [blob], why, top, **fields)
    if like:
        cut = {"axis": 2, "offset": [0]}
        return rewrite.insert("cut", "Crop", [blob, like], f"to the size of {like.name}", wanted.name, crop_param=cut)
    return rewrite.edge_pad(blob, [0, 0], extra, "to the original's size", wanted.name) if any(extra) else blob


def _mean_over_shifts(rewrite: Rewrite) -> None:
    node = rewrite.node
    shifts = [math.gcd(window.stride, est) for window, est in zip(node.windows, rewrite.input.est)]
    windows = tuple(
        replace(w, stride=w.stride // g, pad=w.pad * est // g, dilation=w.dilation * est // g)
        for w, est, g in zip(node.windows, rewrite.input.est, shifts)
    )
    blob = rewrite.input.dense
    count = math.prod(shifts)
    if count > 1:
        why = f"{node.name} now sums {count} shifts of the original; this makes that their mean"
        blob = rewrite.insert("share", "Power", [blob], why, power_param={"scale": 1 / count})
        rewrite.notes.append(f"Upsampler '{node.name}' keeps its weights and gives the mean over {count} shifts.")
    proto = rewrite.proto([blob])
    write_windows(proto.convolution_param, windows)
    rewrite.finish(proto, [blob], was=describe(node.type, node.windows), exact=count == 1)


def _require_common_factor(rewrite: Rewrite) -> None:
    if any(
        min(w.stride, est) > 1 == math.gcd(w.stride, est) for w, est in zip(rewrite.node.windows, rewrite.input.est)
    ):
        raise rewrite.refusal(
            "its stride and its input's eST have no common factor", "Also remove the stride that it undoes."
        )


def densify_deconvolution(rewrite: Rewrite) -> None:
    """fixed bilinear: dropped, or replaced by a smaller one; learned: dilated, the mean over shifts"""
    node = rewrite.node
    if not node.windows or len(rewrite.inputs) > 1:
        raise rewrite.refusal("it does not slide over the rows and columns of one bottom")
    _require_common_factor(rewrite)
    kernels = _remaining_kernels(rewrite)
    # Caffe's bilinear filler is square.
    if not is_fixed_bilinear(node) or kernels[0] != kernels[1] or max(rewrite.input.est) == 1:
        return _mean_over_shifts(rewrite)
    return interpolate_less(rewrite)


def interpolate_less(rewrite: Rewrite) -> None:
    """For an upsampler with no learned weights, whose windows' strides are its factors."""
    _require_common_factor(rewrite)
    node = rewrite.node
    kernels = _remaining_kernels(rewrite)
    if kernels[0] != kernels[1]:
        raise rewrite.refusal("what is left of its upsampling differs between rows and columns")
    factor = pair_text([window.stride for window in node.windows])
    aligned_later = all(
        layer.proto.type in ("Concat", "Crop", "Eltwise") and node.tops[0].name not in layer.proto.top
        for layer in rewrite.readers
    )
    if kernels[0].kernel == 1 and len(rewrite.inputs) == 1 and rewrite.readers and aligned_later:
        rewrite.notes.append(f"Fixed x{factor} upsampler '{node.name}' is removed: its input is dense enough.")
        return rewrite.give([rewrite.input.dense], exact=False)
    rewrite.notes.append(f"Fixed x{factor} upsampler '{node.name}' is replaced by a x{kernels[0].stride} bilinear one.")
    return rewrite.give([_upsample_over_original(rewrite, kernels)], exact=False)


declare("Deconvolution", LayerType(infer_convolution, seeding="filters", upsamples=True), densify_deconvolution)
