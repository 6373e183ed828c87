"""Layers that treat every position alike and alone. They stay as they are, if they keep to channels."""

from ecaffe.graph import shapes
from ecaffe.graph.rewrite import Rewrite
from ecaffe.graph.rules.joins import densify_join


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


def keep_on_channels(rewrite: Rewrite) -> None:
    """kept, on channels"""
    node, proto = rewrite.node, rewrite.proto()
    options = getattr(proto, f"{node.type.lower()}_param")
    if node.type == "ArgMax" and not options.HasField("axis"):
        on_channels = node.input.size == (1, 1) and not options.out_max_val
    else:
        on_channels = (shapes.channel_axis(node) if node.type == "Slice" else node.axis(options.axis)) == 1
    if not on_channels:
        raise rewrite.refusal(f"this {node.type} works across positions, not across channels")
    if options.axis < 0 or (node.type == "ArgMax" and not options.HasField("axis")):
        options.axis = 1  # a vector's last axis was its channels
        return rewrite.finish(proto, was="on a vector")
    return rewrite.keep()


def keep_scale(rewrite: Rewrite) -> None:
    """kept, with one value for each channel, or a second bottom of the same shape"""
    node, proto = rewrite.node, rewrite.proto()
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
