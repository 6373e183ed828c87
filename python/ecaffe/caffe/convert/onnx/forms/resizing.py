"""Resize and Interp."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ecaffe.caffe.convert.onnx.forms.joins import repeated
from ecaffe.caffe.convert.onnx.reader import Operator, Unsupported, reads
from ecaffe.caffe.convert.onnx.values import Value
from ecaffe.caffe.convert.onnx.writer import Writer, no_form, writes
from ecaffe.caffe.graph.node import Node

_COORDINATES = {"HALF_PIXEL": "half_pixel", "ASYMMETRIC": "asymmetric", "ALIGN_CORNERS": "align_corners"}


def _sizes(w: Writer, x: str, size: object) -> str:
    return w.op("Concat", w.op("Shape", x, end=2), size, axis=0)


@writes("Resize")
def write_resize(w: Writer, node: Node, x: str, *like: str) -> str:
    options = node.layer.proto.resize_param
    if options.mode == options.REPEAT:
        if not like:
            raise no_form(node, "mode REPEAT with no second bottom")
        return repeated(w, x, *like)
    coordinates = _COORDINATES[options.Coordinates.Name(options.coordinates)]
    how = {"mode": "linear", "coordinate_transformation_mode": coordinates}
    if options.mode == options.NEAREST:
        how |= {"mode": "nearest", "nearest_mode": "floor" if coordinates == "asymmetric" else "round_prefer_floor"}
    if factors := options.scale or options.factor:
        return w.op("Resize", x, "", np.array([1, 1, factors[0], factors[-1]], np.float32), **how)
    return w.op("Resize", x, "", "", _sizes(w, x, w.op("Shape", *like, start=2) if like else node.tops[0].size), **how)


@writes("Interp")
def write_interp(w: Writer, node: Node, x: str, *like: str) -> str:
    options = node.layer.proto.interp_param
    if options.pad_beg or options.pad_end:
        x = w.op("Slice", x, [-options.pad_beg] * 2, [options.pad_end or 2**31] * 2, [2, 3])
    size: object = w.op("Shape", *like, start=2) if like else node.tops[0].size
    if not like and (options.HasField("zoom_factor") or options.HasField("shrink_factor")):
        gaps = w.op("Div", w.op("Sub", w.op("Shape", x, start=2), [1]), [options.shrink_factor])
        size = w.op("Add", w.op("Mul", gaps, [options.zoom_factor]), [1])
    return w.op("Resize", x, "", "", _sizes(w, x, size), mode="linear", coordinate_transformation_mode="align_corners")


def _resize_options(op: Operator, whole_factor: bool) -> dict[str, Any]:
    is_old = op.reader.opset < 11 or op.type == "Upsample"
    mode = op.get("mode", "nearest")
    rounding = op.get("nearest_mode", "floor" if is_old else "round_prefer_floor")
    stated = op.get("coordinate_transformation_mode", "asymmetric" if is_old else "half_pixel")
    coordinates = "half_pixel" if stated in ("pytorch_half_pixel", "half_pixel_symmetric") else stated
    if mode == "nearest" and whole_factor and (coordinates, rounding) == ("tf_half_pixel_for_nn", "floor"):
        coordinates = "asymmetric"
    if stated == "half_pixel_symmetric" and not whole_factor:
        coordinates = stated
    halves = ("round_prefer_floor", "round_prefer_ceil") if whole_factor else ("round_prefer_floor",)
    known_rounding = rounding == "floor" if coordinates == "asymmetric" else rounding in halves
    if mode == "cubic" or coordinates not in _COORDINATES.values() or (mode == "nearest" and not known_rounding):
        raise Unsupported(f"there is no layer for mode {mode} with {stated} coordinates and {rounding} rounding")
    return {"mode": "NEAREST" if mode == "nearest" else "BILINEAR", "coordinates": coordinates.upper()}


def _once_or_twice(numbers: Sequence[float]) -> list[float]:
    return list(numbers[: len(set(numbers))])


def _of_rows_and_columns(op: Operator, values: Any, otherwise: Sequence[float]) -> list[float]:
    """`values` has an entry for each of the operator's axes."""
    by_axis = {axis % 4: value for axis, value in zip(op.get("axes", range(4)), np.ravel(values).tolist())}
    return [by_axis.get(axis, otherwise[axis - 2]) for axis in (2, 3)]


def _to_stated_size(op: Operator, x: Value, size: tuple[int, ...]) -> tuple[Value | None, dict[str, Any]]:
    """The map whose size it takes, or else its options."""
    reader = op.reader
    own = op.reader.shadow_size(x.blob)
    shadow = reader.shadow(op.inputs[3])
    elsewhere = [] if shadow is None else [int(n) for n in _of_rows_and_columns(op, shadow, own)]
    factors = [new // old for new, old in zip(size, x.blob.size) if new % old == 0]
    by_factor = {"scale": _once_or_twice(factors)} if len(factors) == 2 else None
    if by_factor and elsewhere == [factor * side for factor, side in zip(factors, own)]:
        return None, by_factor
    if like := reader.map_that_sizes(elsewhere, x):
        return like, {}
    if not reader.has_free_size:  # its exporter has most likely written some map's size as a number
        like = reader.map_of_size(size, x)
        if size != x.blob.size and (like or by_factor):
            op.guess(f"resizes to the size of '{like.blob.name}'" if like else "resizes by its factor")
        if like and size != x.blob.size:
            return like, {}
        return None, by_factor or {"size": _once_or_twice(size)}
    return None, {"size": _once_or_twice(size)}


@reads("Resize Upsample")
def read_resize(op: Operator) -> Value:
    x = op.map(0)
    shape = op.output_shape()
    if shape[:2] != x.shape[:2] or op.get("keep_aspect_ratio_policy", "stretch") != "stretch":
        raise Unsupported("it resizes the channels, or keeps the aspect ratio")
    if op.has(3):
        like, how = _to_stated_size(op, x, shape[2:])
    else:
        factors = _of_rows_and_columns(op, op.get("scales") or op.constant(2 if op.has(2) else 1), (1, 1))
        are_whole = all(factor == int(factor) for factor in factors)
        like = None
        how = {"scale": _once_or_twice(list(map(int, factors)))} if are_whole else {"factor": _once_or_twice(factors)}
    if how.get("scale") == [1]:
        return x
    if op.get("antialias") and min(np.subtract(shape[2:], x.blob.size)) < 0:
        raise Unsupported("it smooths as it shrinks")
    is_whole = not any(np.mod(shape[2:], x.blob.size)) and "factor" not in how
    return op.add("Resize", [x, like] if like else [x], resize_param=_resize_options(op, is_whole) | how)


@reads("DepthToSpace")
def read_depth_to_space(op: Operator) -> Value:
    """A fixed Deconvolution, each of whose filters puts one channel on one place of the block."""
    x = op.map(0)
    side = op.get("blocksize")
    outputs = op.output_shape()[1]
    if op.get("mode", "DCR") == "DCR" and outputs > 1:
        x = op.add("ShuffleChannel", [x], role="order", shuffle_channel_param={"group": side * side})
    filters = np.tile(np.eye(side * side, dtype=np.float32).reshape(-1, 1, side, side), (outputs, 1, 1, 1))
    options = {"num_output": outputs, "group": outputs, "bias_term": False, "kernel_size": [side], "stride": [side]}
    return op.add("Deconvolution", [x], [filters], convolution_param=options, param=[{"lr_mult": 0, "decay_mult": 0}])


@reads("Expand")
def read_expand(op: Operator) -> Value:
    x = op.value(0)
    shape = op.output_shape()
    if shape == x.shape:
        return x
    like = op.reader.map_of_size(shape[2:], x) if len(shape) == 4 and x.shape == (*shape[:2], 1, 1) else None
    if like is None:
        raise Unsupported("it does not spread a statistic over a map")
    return op.add("Resize", [op.map(0), like], resize_param={"mode": "REPEAT"})
