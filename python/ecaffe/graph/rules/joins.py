"""Layers that bring two branches together.

Concat(a, b), Eltwise(a, b)  ->  the same, after a Crop of each longer branch to the shortest
Crop(a, b, offset)           ->  Crop(a, b, the offset that keeps the two aligned)
"""

from collections.abc import Sequence
from dataclasses import replace

from ecaffe.graph import shapes
from ecaffe.graph.geometry import Blob, pair_text
from ecaffe.graph.rewrite import Rewrite, Twin


def _require_one_lattice(rewrite: Rewrite) -> None:
    if not all(twin.original.axes for twin in rewrite.inputs):
        raise rewrite.refusal("one of its bottoms does not lie on the picture")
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
    """Extend `blob` where the cells of `like`, from these offsets, would run past its edges."""
    before = [max(-offset, 0) for offset in offsets]
    after = []
    for axis, other, offset in zip(blob.axes, like.axes, offsets):
        # Lengths, unlike sizes, tell whether it falls short on any picture.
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


def densify_join(rewrite: Rewrite) -> None:
    """kept, on channels; branches are cut to the shortest"""
    node = rewrite.node
    if node.type == "Concat" and shapes.channel_axis(node) > 1:
        raise rewrite.refusal("it joins along rows or columns, not along channels")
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
    proto = rewrite.proto(bottoms)
    if proto.concat_param.axis < 0:
        proto.concat_param.axis = shapes.channel_axis(node)
    rewrite.finish(proto, bottoms)


def densify_crop(rewrite: Rewrite) -> None:
    """kept, with offsets from the geometry"""
    _require_one_lattice(rewrite)
    node, (source, reference) = rewrite.node, rewrite.inputs
    old = shapes.crop_offsets(node) if node.tops[0].axes else []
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


def densify_edge_pad(rewrite: Rewrite) -> None:
    """its pads times eST"""
    proto, (rows, cols) = rewrite.proto(), rewrite.input.est
    pad = proto.edge_pad_param
    was = f"top {pad.top}, bottom {pad.bottom}, left {pad.left}, right {pad.right}"
    pad.top, pad.bottom, pad.left, pad.right = (
        pad.top * rows,
        pad.bottom * rows,
        pad.left * cols,
        pad.right * cols,
    )
    rewrite.finish(proto, was=was, exact=False)  # the edge that it repeats has moved
