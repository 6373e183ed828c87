"""Layers that take the phases of a dense map apart, and statistics that are handed back to a map.

    global Pooling, ..., Scale(x, gate)  ->  PhaseMean, ..., Axpy(gate, x)

Each phase gets the statistic of its own positions, so the original's lattice stays exact.
"""

import math
from dataclasses import replace
from fractions import Fraction

from ecaffe.caffe.graph.layers.joins import joined_bottoms
from ecaffe.caffe.graph.node import LayerType, Node, is_map, joined_axes
from ecaffe.caffe.graph.rewrite import Rewrite, Twin, declare
from ecaffe.caffe.graph.windows import read_est, write_est
from ecaffe.geometry import Blob, Window, size_text


def infer_phase_batch(node: Node) -> None:
    options = node.layer.proto.phase_batch_param
    if not is_map(node.input):
        return node.gives(None)
    if not options.stride or not options.phases:
        raise node.layer.error("stride and phases must be 1 or more.")
    window = Window(1, options.stride)
    axes = tuple(axis.cut(options.offset, axis.length - options.offset).slide(window) for axis in node.input.axes)
    node.gives_map(node.input.channels, axes)
    batch, *rest = node.tops[0].dims
    return node.gives((batch * options.phases**2, *rest), axes)


def infer_phase_mean(node: Node) -> None:
    if not is_map(node.input):
        return node.gives(None)
    ests = read_est(node.layer, node.layer.proto.pooling_param)
    node.windows = tuple(Window(math.ceil(size / est), est=est) for size, est in zip(node.input.size, ests))
    node.whole_map = True
    axes = tuple(replace(axis, length=Fraction(est), clean=range(0)) for axis, est in zip(node.slid(), ests))
    return node.gives_map(node.input.channels, axes)


def densify_mean(rewrite: Rewrite) -> None:
    """one mean for each phase"""
    node = rewrite.node
    twin = rewrite.input
    proto = rewrite.proto()
    if node.type != "PhaseMean" and proto.pooling_param.pool != proto.pooling_param.AVE:
        raise rewrite.refusal("inside the dense region, a global pooling must be an average")
    if twin.exact and any(lattice.offset for lattice in twin.lattices):
        raise rewrite.refusal("with --padding same its mean would take in other positions", "Leave out --padding same.")
    rows, cols = (window.est * est for window, est in zip(node.windows, twin.est))
    proto.type = "PhaseMean"
    proto.ClearField("pooling_param")
    options = {"est": rows} if rows == cols else {"est_h": rows, "est_w": cols}
    proto.pooling_param.MergeFrom(type(proto.pooling_param)(**options))
    rewrite.finish(proto, was=f"global {node.type} over {size_text(node.input.size)}")


def require_same_phases(rewrite: Rewrite, statistic: Twin, target: Twin) -> None:
    """Position i of the map gets position i mod n of the statistic, which must be its own phase's."""
    if math.prod(statistic.dense.dims[2:]) == 1:
        return
    for own, axis, est, lattice in zip(statistic.dense.axes, target.dense.axes, statistic.est, target.lattices):
        if own.step != axis.step or lattice.est % est or (lattice.offset and target.exact):
            raise rewrite.refusal(f"'{statistic.original.name}' comes from a map with other phases than it goes to")


def spread_over(rewrite: Rewrite, statistic: Twin, target: Twin, top: str | None = None) -> Blob:
    """The statistic as a map of the target's size."""
    require_same_phases(rewrite, statistic, target)
    why = f"hands {statistic.original.name} to each position of its phase"
    return rewrite.insert(
        "spread", "Resize", [statistic.dense, target.dense], why, top, resize_param={"mode": "REPEAT"}
    )


def infer_axpy(node: Node) -> None:
    gate, *maps = node.bottoms
    if len(maps) not in (1, 2) or not all(is_map(x) and x.dims[1:] == maps[0].dims[1:] for x in maps):
        raise node.layer.error("it takes a gate, a map and perhaps a second map of that shape. Check its bottoms.")
    if gate.dims[1:2] != maps[0].dims[1:2]:
        raise node.layer.error(
            f"its gate is {size_text(gate.dims)}. Give one value for each of {maps[0].channels} maps."
        )
    axes = joined_axes(maps)
    node.gives(maps[0].shape, tuple(axis.given(other) for axis, other in zip(axes, gate.axes)) or axes)


def densify_axpy(rewrite: Rewrite) -> None:
    """kept; its gate has a value for each phase"""
    gate, *maps = rewrite.inputs
    require_same_phases(rewrite, gate, maps[0])
    bottoms = [gate.dense, *joined_bottoms(replace(rewrite, inputs=maps))]
    rewrite.finish(rewrite.proto(bottoms), bottoms)


def infer_group_norm(node: Node) -> None:
    options = node.layer.proto.group_norm_param
    if not is_map(node.input) or not options.group or node.input.channels % options.group:
        raise node.layer.error(f"it takes a map, whose channels its group, {options.group}, divides. Correct it.")
    read_est(node.layer, options)
    node.gives(node.input.shape, tuple(axis.given(axis) for axis in node.input.axes))


def densify_group_norm(rewrite: Rewrite) -> None:
    """one mean and variance for each phase"""
    proto = rewrite.proto()
    twin = rewrite.input
    if twin.exact and any(lattice.offset for lattice in twin.lattices):
        raise rewrite.refusal("with --padding same its mean would take in other positions", "Leave out --padding same.")
    options = proto.group_norm_param
    write_est(options, [own * est for own, est in zip(read_est(rewrite.node.layer, options), twin.est)])
    rewrite.finish(proto, was="GroupNorm over all of its map")


declare(
    "GroupNorm", LayerType(infer_group_norm, examples=("group_norm_param { group: 2 eps: 0.1 }",)), densify_group_norm
)
declare("Axpy", LayerType(infer_axpy), densify_axpy)
declare("PhaseMean", LayerType(infer_phase_mean), densify_mean)
declare("PhaseBatch", LayerType(infer_phase_batch), "reads a map that is dense already; make the deploy net dense")
