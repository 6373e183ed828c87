"""Pooling, and LRN, which pools squares."""

from ecaffe.caffe.graph.layers.phases import densify_mean
from ecaffe.caffe.graph.layers.sliding import dense_windows, describe, prepare_window
from ecaffe.caffe.graph.node import LayerType, Node, infer_same, is_map
from ecaffe.caffe.graph.rewrite import Rewrite, declare
from ecaffe.caffe.graph.windows import at_size, pooling_windows, write_windows
from ecaffe.geometry import Blob, Window, size_text


def infer_pooling(node: Node) -> None:
    if not is_map(node.input):
        return node.gives(None)
    if node.layer.proto.pooling_param.global_pooling:
        return node.gives_map(node.input.channels, node.cover_whole_map())
    node.windows = at_size(node.layer, pooling_windows(node.layer), node.input.size)
    return node.gives_map(node.input.channels, node.slid())


def refuse_empty_windows(rewrite: Rewrite) -> None:
    """With a kernel below its stride and no pad, stock Pooling can end on a window with nothing in it."""
    node = rewrite.node
    for window, before, after in zip(node.windows, node.input.axes, node.tops[0].axes):
        if (after.size - 1) * window.stride - window.pad >= before.size:
            raise rewrite.refusal(
                "its last window lies wholly outside its input, where Caffe gives no real value",
                "Give it round_mode: FLOOR, or use another --size.",
            )


def densify_pooling(rewrite: Rewrite) -> None:
    """EPool, max or average; its last windows may reach past the map, as Caffe's do. Global pooling keeps the window
    that it had in the original, or becomes PhaseMean in squeeze and excitation"""
    if rewrite.node in rewrite.graph.statistics and rewrite.node.whole_map:
        return densify_mean(rewrite)
    prepare_window(rewrite)
    node = rewrite.node
    proto = rewrite.proto()
    if proto.pooling_param.pool == proto.pooling_param.STOCHASTIC or len(node.tops) > 1:
        raise rewrite.refusal("EPool does max and average pooling, with no mask as a second top")
    proto.type = "EPool"
    write_windows(proto.pooling_param, dense_windows(rewrite, rewrite.input, node.windows))
    was = f"global Pooling over {size_text(node.input.size)}" if node.whole_map else describe(node.type, node.windows)
    return rewrite.finish(proto, was=was)


def infer_lrn(node: Node) -> None:
    options = node.layer.proto.lrn_param
    if options.norm_region == options.ACROSS_CHANNELS or not is_map(node.input):
        return infer_same(node)
    if options.local_size % 2 == 0:
        raise node.layer.error("local_size must be odd.")
    node.windows = (Window(options.local_size, pad=options.local_size // 2),) * 2
    return node.gives_map(node.input.channels, node.slid())


def densify_lrn(rewrite: Rewrite) -> None:
    """kept across channels; within a channel, spelled out as Power, EPool, Power and Eltwise"""
    node = rewrite.node
    if not node.windows:
        return rewrite.keep()
    options = node.layer.proto.lrn_param
    x = rewrite.input.dense
    why = f"part of the within-channel LRN {node.name}"
    pool = type(node.layer.proto.pooling_param)(pool="AVE")
    write_windows(pool, dense_windows(rewrite, rewrite.input, node.windows))
    factor: Blob = rewrite.insert("square", "Power", [x], why, power_param={"power": 2})
    factor = rewrite.insert("mean", "EPool", [factor], why, pooling_param=pool)
    power = {"power": -options.beta, "scale": options.alpha, "shift": 1}
    factor = rewrite.insert("factor", "Power", [factor], why, power_param=power)
    proto = rewrite.proto([x, factor])
    proto.type = "Eltwise"
    proto.ClearField("lrn_param")
    proto.ClearField("propagate_down")
    proto.eltwise_param.operation = proto.eltwise_param.PROD
    return rewrite.finish(proto, [x, factor], was=f"LRN within a channel, local_size {options.local_size}")


_WITHIN = "lrn_param { norm_region: WITHIN_CHANNEL local_size: 3 }"
_UNCOUNTED = "pooling_param { pool: AVE kernel_size: 3 pad: 1 stride: 2 count_padding: false }"
_SAME = "pooling_param { kernel_size: 3 stride: 2 same: UPPER }"
declare("Pooling", LayerType(infer_pooling, examples=("pooling_param { kernel_size: 2 }",)), densify_pooling)
declare("EPool", LayerType(infer_pooling, examples=(_UNCOUNTED, _SAME)), densify_pooling)
declare("LRN", LayerType(infer_lrn, examples=("", _WITHIN)), densify_lrn)
