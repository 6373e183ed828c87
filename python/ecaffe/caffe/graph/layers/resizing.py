"""Resize, and the forks' Interp.

upsampling by a whole factor  ->  what is left of it, as for a fixed bilinear Deconvolution
of a statistic, back to a map ->  Resize(REPEAT), which hands each phase its own
"""

import math
from array import array
from dataclasses import replace
from fractions import Fraction

from ecaffe.caffe.graph.layers.phases import spread_over
from ecaffe.caffe.graph.layers.upsampling import interpolate_less
from ecaffe.caffe.graph.node import LARGEST, LayerType, Node, is_map
from ecaffe.caffe.graph.rewrite import Rewrite, declare
from ecaffe.geometry import Axis, Window


def _resized_size(node: Node, axis: int, size: int) -> int:
    options = node.layer.proto.resize_param
    ways = [way for way in (options.scale, options.size, options.factor) if way]
    is_sound = all(len(way) <= 2 and all(0 < value < LARGEST for value in way) for way in ways)
    if len(ways) + len(node.bottoms) != 2 or not is_sound:
        raise node.layer.error(
            "give one of a second bottom, scale, factor and size; the last three once or twice, above 0."
        )
    if not ways:
        return node.bottoms[1].size[axis]
    stated = ways[0][axis % len(ways[0])]
    if options.factor:
        return int(array("f", [stated * size])[0])  # in float32, as ONNX has it
    return int(stated * size if options.scale else stated)


def _interp_size(node: Node, axis: int, size: int) -> int:
    options = node.layer.proto.interp_param
    if len(node.bottoms) > 1:
        return node.bottoms[1].size[axis]
    if min(options.zoom_factor, options.shrink_factor) < 1 or max(options.pad_beg, options.pad_end) > 0 or size < 1:
        raise node.layer.error("its factors must be 1 or more, and its pads 0 or less and smaller than its input.")
    if options.HasField("zoom_factor") or options.HasField("shrink_factor"):
        return int((size - 1) // options.shrink_factor * options.zoom_factor + 1)
    if min(options.height, options.width) < 1:
        raise node.layer.error("give zoom_factor, shrink_factor, height and width, or a second bottom.")
    return int((options.height, options.width)[axis])


def _handed_back(statistic: Axis, size: int, like: Axis | None) -> Axis:
    center = statistic.center - statistic.step * (size - 1) / 2
    return (like or replace(statistic, length=Fraction(size), center=center)).given(statistic)


def _factor(node: Node, axis: Axis, size: int, like: Axis | None, exact: Fraction) -> Fraction:
    """How many times closer the positions come to lie: the nearest whole number, unless a fraction is stated."""
    ratio = Fraction(size, axis.size)
    if node.layer.proto.resize_param.factor:
        return ratio
    is_whole_resize = (
        node.type == "Resize" and ratio.denominator == 1
    )  # between corners, `exact` may be whole by chance
    factor = axis.step / like.step if like else ratio if is_whole_resize else exact
    if factor.denominator > 1 and factor.numerator > 1:
        return Fraction(round(ratio)) if ratio >= 1 else Fraction(1, round(1 / ratio))
    return factor


def _is_local(node: Node, axis: Axis, size: int, factor: Fraction) -> bool:
    """Whether resizing to a second bottom does, at this size, what a fixed factor would."""
    options = node.layer.proto.resize_param
    doubles_positions = options.mode == options.NEAREST and options.coordinates == options.ASYMMETRIC and factor == 2
    return size == axis.size * factor or (doubles_positions and size == 2 * axis.size - 1)


def _resized(node: Node, axis: Axis, size: int, like: Axis | None) -> tuple[Axis, Fraction]:
    """The output along one axis, and the factor."""
    proto = node.layer.proto
    options = node.layer.proto.resize_param
    corners = node.type == "Interp" or options.coordinates == options.ALIGN_CORNERS
    exact = Fraction(size - 1, axis.size - 1) if corners and min(size, axis.size) > 1 else Fraction(size, axis.size)
    factor = _factor(node, axis, size, like, exact)
    by_factor = bool(options.scale) and not corners or proto.interp_param.HasField("zoom_factor")
    is_local = (by_factor and factor == exact) or (bool(like) and not corners and _is_local(node, axis, size, factor))
    step = axis.step / factor
    on_first_position = corners or (options.coordinates == options.ASYMMETRIC and options.mode == options.BILINEAR)
    center = axis.center if on_first_position else axis.center - (axis.step - step) / 2
    clean = range(int((axis.clean.start + 1) * factor), int((axis.clean.stop - 1) * factor)) if by_factor else range(0)
    resized = replace(
        axis,
        length=like.length if like else Fraction(size),
        step=step,
        center=center,
        first=axis.first - 2 * axis.step,
        last=axis.last + max(axis.step, step),
        clean=clean,
        everywhere=axis.everywhere or not is_local,  # else its ratio depends on the size
        period=math.lcm(axis.period, step.numerator, like.period if like else 1),
    )
    return resized, factor


def infer_resizing(node: Node) -> None:
    if len(node.bottoms) > 2 or not all(map(is_map, node.bottoms)):
        return node.gives(None)
    proto = node.layer.proto
    axes = []
    factors = []
    spreads = node.input.size == (1, 1) or proto.resize_param.mode == proto.resize_param.REPEAT
    for index, axis in enumerate(node.input.axes):
        cut = proto.interp_param
        axis = axis.cut(-cut.pad_beg, axis.length + cut.pad_beg + cut.pad_end)
        size = (_interp_size if node.type == "Interp" else _resized_size)(node, index, axis.size)
        like = node.bottoms[1].axes[index] if len(node.bottoms) > 1 else None
        by_factor = proto.resize_param.scale or proto.resize_param.factor or cut.HasField("zoom_factor")
        if spreads and not by_factor and (like is None or like.step == axis.step):
            axes.append(_handed_back(axis, size, like))
            continue
        resized, factor = _resized(node, axis, size, like)
        axes.append(resized)
        factors.append(factor)
    if len(factors) == 2 and all(factor.denominator == 1 for factor in factors):
        node.windows = tuple(Window(2 * int(factor), int(factor)) for factor in factors)
    return node.gives_map(node.input.channels, tuple(axes))


def _stretches(node: Node) -> bool:
    """Whether it aligns the corners, and so puts the positions further apart than its whole factor says."""
    options = node.layer.proto.resize_param
    has_corners = node.type == "Interp" or options.coordinates == options.ALIGN_CORNERS
    axes = zip(node.input.size, node.tops[0].size, node.windows or ())
    return has_corners and any(old > 1 and (old - 1) * window.stride != new - 1 for old, new, window in axes)


def _between_the_same_corners(rewrite: Rewrite) -> None:
    """Resize the dense map from the original's first position to its last, onto the original's output.

    From 8 positions to 256 pixels at eST 4: the first 29 dense positions go to those 256. The layers before it give
    those sizes for any image.
    """
    node = rewrite.node
    est = rewrite.input.est[0]
    dense = rewrite.input.dense
    why = "only gives a size"
    every_original = {"pool": "MAX", "kernel_size": 1, "stride": est, "round_mode": "FLOOR"}
    coarse = rewrite.insert("coarse", "Pooling", [dense], why, pooling_param=every_original)
    span = rewrite.insert("span", "Interp", [coarse], why, interp_param={"zoom_factor": est})
    cut = {"axis": 2, "offset": [0]}
    spanned = rewrite.insert("cut", "Crop", [dense, span], "ends on the original's last position", crop_param=cut)

    own = {field.name: value for field, value in node.layer.proto.ListFields() if field.name.endswith("_param")}
    likes = [twin.dense for twin in rewrite.inputs[1:]]
    like_est = rewrite.inputs[1].est[0] if likes else 1
    if like_est > 1:
        likes = [rewrite.insert("like", "Pooling", likes, why, pooling_param=every_original | {"stride": like_est})]
    target = rewrite.insert("size", node.type, [coarse, *likes], why, **own)
    rest = est // math.gcd(est, node.windows[0].stride) if node.windows else 1
    if rest > 1:
        target = rewrite.insert("dense_size", "Interp", [target], why, interp_param={"zoom_factor": rest})

    why = f"replaces {node.name}, between the same corners"
    corners = {"coordinates": "ALIGN_CORNERS"}
    resized = rewrite.insert("corners", "Resize", [spanned, target], why, node.tops[0].name, resize_param=corners)
    rewrite.notes.append(f"Upsampler '{node.name}' now stretches the dense map between the same corners.")
    rewrite.give([resized], exact=False)


def densify_resizing(rewrite: Rewrite) -> None:
    """dropped, or replaced by a bilinear upsampler that keeps the map in place. A pooled mean that is enlarged to the
    map again, as in ASPP, is enlarged for each phase"""
    node = rewrite.node
    graph = rewrite.graph
    source = graph.makers[node.input.key]
    if source in graph.statistics:
        while graph.makers[source.input.key] in graph.statistics:
            source = graph.makers[source.input.key]
        target = rewrite.inputs[1] if len(node.bottoms) > 1 else rewrite.twins[source.input]
        if target.original.size != node.tops[0].size:
            raise rewrite.refusal("it spreads a statistic over another size than its map's", "Give it a second bottom.")
        return rewrite.give([spread_over(rewrite, rewrite.input, target, node.tops[0].name)])
    if not node.windows:
        raise rewrite.refusal("it does not upsample by a whole factor")
    lattices = rewrite.input.lattices
    starts_on_the_original = lattices[0] == lattices[1] and lattices[0].est > 1 and not lattices[0].offset
    if _stretches(node) and starts_on_the_original:
        return _between_the_same_corners(rewrite)
    return interpolate_less(rewrite)


_NEAREST = "resize_param { mode: NEAREST scale: 2 }"
declare(
    "Resize",
    LayerType(infer_resizing, upsamples=True, examples=(_NEAREST, "resize_param { scale: 2 }")),
    densify_resizing,
)
declare(
    "Interp", LayerType(infer_resizing, upsamples=True, examples=("interp_param { zoom_factor: 2 }",)), densify_resizing
)
