"""Layers that bring two branches together.

Concat(a, b), Eltwise(a, b)  ->  the same, after a Crop of each longer branch to the shortest
Crop(a, b, offset)           ->  Crop(a, b, the offset that keeps the two aligned)
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from ecaffe.caffe.graph.node import LayerType, Node, Shape, channel_axis, is_map, joined_axes
from ecaffe.caffe.graph.rewrite import Rewrite, Twin, declare
from ecaffe.caffe.graph.schema import copy_of
from ecaffe.geometry import Axis, Blob, pair_text, size_text


def _require_alike(node: Node, shapes: list[Shape]) -> None:
    if len({shape[1:] for shape in shapes}) > 1:  # data layers of unknown batch size count as 1
        found = ", ".join(f"'{blob.name}' is {size_text(blob.dims)}" for blob in node.bottoms)
        raise node.layer.error(f"its bottoms do not fit together: {found}. Use a size that the net allows.")


def infer_concat(node: Node) -> None:
    axis = channel_axis(node)
    dims = node.input.dims
    _require_alike(node, [(*blob.dims[:axis], 0, *blob.dims[axis + 1 :]) for blob in node.bottoms])
    shape = (
        *dims[:axis],
        sum(math.prod(blob.dims[axis : axis + 1]) for blob in node.bottoms),
        *dims[axis + 1 :],
    )
    node.gives(shape, joined_axes(node.bottoms) if axis < 2 else ())


def infer_eltwise(node: Node) -> None:
    _require_alike(node, [blob.dims for blob in node.bottoms])
    node.gives(node.input.shape, joined_axes(node.bottoms))


def crop_offsets(node: Node) -> list[int]:
    """One offset for each axis that a Crop cuts."""
    options = node.layer.proto.crop_param
    count = len(node.input.dims) - node.axis(options.axis)
    given = list(options.offset) or [0]
    if len(given) not in (1, count):
        raise node.layer.error(f"give one offset, or one for each of the {count} axes that it cuts.")
    return given * count if len(given) == 1 else given


def _align_crop(node: Node) -> None:
    """FCN's and HED's fork worked offsets out itself, so its files have none; Caffe would take 0."""
    source, reference = node.bottoms
    offsets = [round(axis.position_at(other.center)) for axis, other in zip(source.axes, reference.axes)]
    fits = all(0 <= at <= have - want for at, have, want in zip(offsets, source.size, reference.size))
    if any(offsets) and fits and all(a.step == b.step for a, b in zip(source.axes, reference.axes)):
        node.layer = replace(node.layer, proto=copy_of(node.layer.proto))
        node.layer.proto.crop_param.offset.extend(offsets[:1] if offsets[0] == offsets[1] else offsets)
        node.note = (
            f"Crop '{node.tops[0].name}' has no offset: using {size_text(offsets)}, which aligns its bottoms. "
            "Stock Caffe would take 0; write the offset into the original too."
        )


def infer_crop(node: Node) -> None:
    if len(node.bottoms) != 2:
        raise node.layer.error("a Crop takes two bottoms: the blob to cut, and one of the size to cut it to.")
    source, reference = node.bottoms
    node.gives(None)
    if not (is_map(source) and is_map(reference)) or not node.tops:
        return
    first = node.axis(node.layer.proto.crop_param.axis)
    if first == 2 and not node.layer.proto.crop_param.offset:
        _align_crop(node)
    offsets = [0] * first + crop_offsets(node)
    shape = source.dims[:first] + reference.dims[first:]
    if first < 2 and offsets[1] + shape[1] > source.channels:
        raise node.layer.error(
            f"with axis: {first} it cuts the channels too, and {shape[1]} from offset {offsets[1]} do not fit in its "
            f"input's {source.channels} channels. To cut rows and columns alone, give axis: 2."
        )
    if any(at + want > have for at, want, have in zip(offsets[1:], shape[1:], source.dims[1:])):
        raise node.layer.error(
            f"{size_text(shape[2:])} positions from offset {size_text(offsets[2:])} do not fit in its "
            f"{size_text(source.size)} input. Correct the offset."
        )
    lengths = [(reference if 2 + i >= first else source).axes[i].length for i in (0, 1)]
    node.gives(shape, tuple(map(Axis.cut, source.axes, offsets[2:], lengths)))


def _require_one_lattice(rewrite: Rewrite) -> None:
    if not all(twin.original.axes for twin in rewrite.inputs):
        raise rewrite.refusal("one of its bottoms does not lie on the image")
    measures: dict[str, list[Sequence[object]]] = {
        "strides": [[axis.step for axis in twin.original.axes] for twin in rewrite.inputs],
        "eST": [twin.est for twin in rewrite.inputs],
    }
    for what, values in measures.items():
        if any(value != values[0] for value in values):
            found = ", ".join(f"'{t.original.name}' has {pair_text(v)}" for t, v in zip(rewrite.inputs, values))
            fix = "Remove the same strides on every branch, as --from and --output-stride do."
            raise rewrite.refusal(f"its bottoms differ in {what}: {found}", fix if what == "eST" else "")


def _padded_to_fit(rewrite: Rewrite, blob: Blob, like: Blob, offsets: list[int]) -> tuple[Blob, list[int]]:
    """Extend `blob` where the positions of `like`, from these offsets, would run past its edges."""
    before = [max(-offset, 0) for offset in offsets]
    after = []
    for axis, other, offset in zip(blob.axes, like.axes, offsets):
        # Lengths, unlike sizes, tell whether it falls short on any image.
        after.append(max(-int((axis.length - other.length - offset) // 1), 0))
    blob = rewrite.edge_pad(blob, before, after, "repeats the edge, so that the Crop after it fits")
    return blob, [offset + pad for offset, pad in zip(offsets, before)]


def _short(offsets: list[int]) -> list[int]:
    return offsets[:1] if len(set(offsets)) == 1 else offsets


def _shortest(rewrite: Rewrite) -> Twin:
    """The branch to cut the others to: it starts last and ends first, in rows and in columns."""

    def best(axis: int) -> Twin:
        return min(rewrite.inputs, key=lambda t: (not t.exact, t.lattices[axis].offset, t.dense.axes[axis].length))

    rows, cols = best(0), best(1)
    if rows.lattices == cols.lattices and cols.dense.axes[1].length < rows.dense.axes[1].length:
        why = "the shortest rows of one branch, and the shortest columns of another"
        crop = {"axis": 3, "offset": [0]}
        return replace(rows, dense=rewrite.insert("extent", "Crop", [rows.dense, cols.dense], why, crop_param=crop))
    return rows


def joined_bottoms(rewrite: Rewrite) -> list[Blob]:
    """The dense bottoms, each cut to the shortest."""
    node = rewrite.node
    _require_one_lattice(rewrite)
    if len({len(twin.dense.dims) for twin in rewrite.inputs}) > 1:
        raise rewrite.refusal("one of its flattened bottoms becomes a map, and another stays flat")
    target = _shortest(rewrite)
    bottoms = []
    for twin in rewrite.inputs:
        blob = twin.dense
        offsets = [int(own.offset - other.offset) for own, other in zip(twin.lattices, target.lattices)]
        if any(offsets) or [a.length for a in blob.axes] != [a.length for a in target.dense.axes]:
            blob, offsets = _padded_to_fit(rewrite, blob, target.dense, offsets)
            why = f"cuts {twin.dense.name} to the shortest branch of {node.name}"
            crop = {"axis": 2, "offset": _short(offsets)}
            blob = rewrite.insert("cut", "Crop", [blob, target.dense], why, crop_param=crop)
        bottoms.append(blob)
    return bottoms


def densify_join(rewrite: Rewrite) -> None:
    """kept, on channels; branches are cut to the shortest"""
    node = rewrite.node
    if node.type == "Concat" and channel_axis(node) > 1:
        raise rewrite.refusal("it joins along rows or columns, not along channels")
    bottoms = joined_bottoms(rewrite)
    proto = rewrite.proto(bottoms)
    if proto.concat_param.axis < 0:
        proto.concat_param.axis = channel_axis(node)
    rewrite.finish(proto, bottoms)


def densify_crop(rewrite: Rewrite) -> None:
    """kept, with offsets from the geometry"""
    _require_one_lattice(rewrite)
    node = rewrite.node
    (source, reference) = rewrite.inputs
    old = crop_offsets(node) if node.tops[0].axes else []
    if len(old) < 2:
        raise rewrite.refusal("it does not cut both rows and columns")
    wanted = [
        own.offset + own.est * offset - other.offset
        for own, other, offset in zip(source.lattices, reference.lattices, old[-2:])
    ]
    blob, offsets = _padded_to_fit(rewrite, source.dense, reference.dense, list(map(int, wanted)))
    bottoms = [blob, reference.dense]
    proto = rewrite.proto(bottoms)
    proto.crop_param.offset[:] = _short(old[:-2] + offsets)
    rewrite.finish(proto, bottoms, was=f"offset {pair_text(old[-2:])}" if offsets != old[-2:] else "")


declare("Concat", LayerType(infer_concat), densify_join)
declare("Eltwise", LayerType(infer_eltwise), densify_join)
declare("Crop", LayerType(infer_crop), densify_crop)
