"""Resize and Interp."""

from typing import Any

import numpy as np

from ecaffe.graph.node import Node
from ecaffe.interop.onnx.forms.joins import repeated
from ecaffe.interop.onnx.reader import Operator, Unsupported, reads
from ecaffe.interop.onnx.values import Value
from ecaffe.interop.onnx.writer import Writer, no_form, writes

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
    if options.scale:
        return w.op("Resize", x, "", np.array([1, 1, options.scale[0], options.scale[-1]], np.float32), **how)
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
    mode, rounding = op.get("mode", "nearest"), op.get("nearest_mode", "floor" if is_old else "round_prefer_floor")
    stated = op.get("coordinate_transformation_mode", "asymmetric" if is_old else "half_pixel")
    coordinates = "half_pixel" if stated in ("pytorch_half_pixel", "half_pixel_symmetric") else stated
    if mode == "nearest" and whole_factor and (coordinates, rounding) == ("tf_half_pixel_for_nn", "floor"):
        coordinates = "asymmetric"
    known_rounding = rounding == "floor" if coordinates == "asymmetric" else rounding.startswith("round")
    if mode == "cubic" or coordinates not in _COORDINATES.values() or (mode == "nearest" and not known_rounding):
        raise Unsupported(f"there is no layer for mode {mode} with {stated} coordinates and {rounding} rounding")
    return {"mode": "NEAREST" if mode == "nearest" else "BILINEAR", "coordinates": coordinates.upper()}


@reads("Resize Upsample")
def read_resize(op: Operator) -> Value:
    x, shape = op.map(0), op.output_shape()
    size = shape[2:]
    if shape[:2] != x.shape[:2] or (op.get("antialias") and min(np.subtract(size, x.blob.size)) < 0):
        raise Unsupported("it resizes the channels, or smooths as it shrinks")
    if size == x.blob.size:
        return x
    factors = [new // old for new, old in zip(size, x.blob.size) if new % old == 0]
    options = _resize_options(op, len(factors) == 2)
    # A size was most likely some map's own, and should follow that map on other pictures.
    like = op.reader.map_of_size(size, x) if op.has(3) or len(factors) < 2 else None
    if like:
        return op.add("Resize", [x, like], resize_param=options)
    stated, numbers = ("scale", factors) if len(factors) == 2 else ("size", list(size))
    return op.add("Resize", [x], resize_param=options | {stated: numbers[: len(set(numbers))]})


@reads("Expand")
def read_expand(op: Operator) -> Value:
    x, shape = op.value(0), op.output_shape()
    if shape == x.shape:
        return x
    like = op.reader.map_of_size(shape[2:], x) if len(shape) == 4 and x.shape == (*shape[:2], 1, 1) else None
    if like is None:
        raise Unsupported("it does not spread a statistic over a map")
    return op.add("Resize", [op.map(0), like], resize_param={"mode": "REPEAT"})
