"""Layers that treat every position alike and alone. They stay as they are."""

from ecaffe.caffe.graph.layers.joins import densify_join
from ecaffe.caffe.graph.layers.phases import require_same_phases, spread_over
from ecaffe.caffe.graph.node import LayerType, Node, infer_same, infer_unknown, is_map, joined_axes
from ecaffe.caffe.graph.rewrite import Rewrite, declare


def infer_per_channel(node: Node) -> None:
    channels = node.input.dims[1:2] or (1,)
    if node.type == "BatchNorm":
        node.weights = [channels, channels, (1,)]
    else:
        node.weights = [() if node.layer.proto.prelu_param.channel_shared else channels]
    infer_same(node)


def _takes_statistic(node: Node) -> bool:
    """Whether its second bottom is one value for each map, and comes from the image."""
    other = node.bottoms[-1]
    return is_map(node.input) and bool(other.axes) and len(other.dims) == 2


def _hand_back(rewrite: Rewrite) -> None:
    node = rewrite.node
    (target, statistic) = rewrite.inputs
    if node.weights:
        raise rewrite.refusal("it has a bias for each image of the batch", "Leave out bias_term.")
    if node.type == "Scale" and node.tops[0].name != node.input.name:
        require_same_phases(rewrite, statistic, target)
        bottoms = [statistic.dense, target.dense]
        proto = rewrite.proto(bottoms)
        proto.type = "Axpy"
        proto.ClearField("scale_param")
        proto.propagate_down.reverse()
    else:
        bottoms = [target.dense, spread_over(rewrite, statistic, target)]
        proto = rewrite.proto(bottoms)
    rewrite.finish(proto, bottoms, was=f"{node.type} by one value for each map")


def infer_scale(node: Node) -> None:
    options = getattr(node.layer.proto, f"{node.type.lower()}_param")
    dims = node.input.dims
    if len(node.bottoms) > 1:
        factor = node.bottoms[1].dims
        own = 0
    else:
        factor = dims[node.axis(options.axis) :][: None if options.num_axes < 0 else options.num_axes]
        own = 1
    node.weights = [factor] * (own + (node.type == "Scale" and options.bias_term))
    axes = joined_axes([blob for blob in node.bottoms if blob.dims == dims])
    if _takes_statistic(node):
        axes = tuple(axis.given(other) for axis, other in zip(axes, node.bottoms[1].axes))
    node.gives(dims, axes)


def keep_pointwise(rewrite: Rewrite) -> None:
    """kept"""
    rewrite.keep()


def keep_batch_norm(rewrite: Rewrite) -> None:
    """kept; equivalent with its stored statistics"""
    options = rewrite.node.layer.proto.batch_norm_param
    if options.HasField("use_global_stats") and not options.use_global_stats:
        rewrite.notes.append(
            "BatchNorm with use_global_stats: false takes its statistics over the dense map, so it is "
            "equivalent only with the stored ones."
        )
    rewrite.keep()


def keep_scale(rewrite: Rewrite) -> None:
    """kept, with one value for each channel, or a second bottom of the same shape; Axpy for a gate"""
    node = rewrite.node
    proto = rewrite.proto()
    if (
        _takes_statistic(node)
        and rewrite.inputs[1].is_dense
        and rewrite.graph.makers[node.bottoms[1].key] in rewrite.graph.statistics
    ):
        return _hand_back(rewrite)
    options = getattr(proto, f"{node.type.lower()}_param")
    if len(node.bottoms) > 1 and node.bottoms[1].shape == node.input.shape and not node.weights:
        return densify_join(rewrite)
    if any(twin.is_dense for twin in rewrite.inputs[1:]):
        raise rewrite.refusal("it spreads one value over a whole map, and that value would now vary with position")
    factor = node.weights[0] if node.weights else node.bottoms[-1].dims
    axis = node.axis(options.axis)
    if factor and axis + len(factor) > 2:
        raise rewrite.refusal("it has a value for each position of the original's map")
    if options.axis < 0 or options.num_axes < 0:
        options.axis, options.num_axes = axis, len(factor)
        return rewrite.finish(proto, was="on a vector")
    return rewrite.keep()


declare("AbsVal BNLL Split", LayerType(infer_same, examples=("",)), keep_pointwise)
declare("Dropout ELU ReLU Sigmoid Swish TanH", LayerType(infer_same, examples=("",), in_place=True), keep_pointwise)
declare("GELU HardSigmoid HardSwish ReLU6 SiLU", LayerType(infer_same, examples=("",), in_place=True), keep_pointwise)
declare("Clip", LayerType(infer_same, examples=("clip_param { min: -1 max: 1 }",)), keep_pointwise)
declare("Exp Log Power Threshold", LayerType(infer_same), keep_pointwise)
declare("Silence", LayerType(infer_unknown, role="opaque"), keep_pointwise)
declare("PReLU", LayerType(infer_per_channel, examples=("",), in_place=True), keep_pointwise)
declare("BatchNorm", LayerType(infer_per_channel, seeding="statistics", examples=("",), in_place=True), keep_batch_norm)
declare("Bias", LayerType(infer_scale, examples=("",), in_place=True), keep_scale)
_WITH_BIAS = "scale_param { bias_term: true }"
declare("Scale", LayerType(infer_scale, seeding="factor", examples=(_WITH_BIAS,), in_place=True), keep_scale)
