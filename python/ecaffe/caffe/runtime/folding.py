"""Rewrites a net for prediction: the same function in fewer passes over memory."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ecaffe.arrays import Array
from ecaffe.caffe.graph.node import Node, is_map
from ecaffe.caffe.graph.schema import Message, make_layer
from ecaffe.caffe.runtime.network import for_inference
from ecaffe.caffe.runtime.weights import batch_norm_statistics
from ecaffe.geometry import Blob

_ACTIVATIONS = ("GELU", "HardSigmoid", "HardSwish", "ReLU", "ReLU6", "SiLU", "Sigmoid")
_CONVOLUTIONS = ("Convolution", "EConv")


@dataclass(eq=False)
class Step:
    """One layer of the rewritten net. Its blobs are the original's."""

    proto: Message
    bottoms: list[Blob]
    tops: list[Blob]
    weights: list[Array]
    is_convolution: bool = False  # a plain one over one map; a second bottom is added to its result
    is_affine: bool = False  # a Scale with a factor and a shift for each channel
    activation: Message | None = None


def _affine(node: Node, weights: list[Array]) -> list[Array] | None:
    """The factor and the shift, if that is all that the layer does to each channel."""
    if len(node.bottoms) != 1 or len(node.input.dims) < 2:
        return None
    if node.type == "BatchNorm":
        mean, variance = batch_norm_statistics(weights)
        factor = 1 / np.sqrt(variance + np.float32(node.layer.proto.batch_norm_param.eps))
        return [factor, -mean * factor]
    options = node.layer.proto.scale_param
    if node.type == "Scale" and (options.axis, options.num_axes) == (1, 1):
        return [weights[0], weights[1] if len(weights) > 1 else np.zeros_like(weights[0])]
    return None


def _step(node: Node, weights: list[Array]) -> Step:
    if affine := _affine(node, weights):
        scale = make_layer(node.name, "Scale", [], scale_param={"bias_term": True})
        return Step(scale, list(node.bottoms), list(node.tops), [x.ravel() for x in affine], is_affine=True)
    proto = for_inference(node, node.name, filled=bool(weights))
    if node.weights:
        proto.ClearField("param")  # layers that shared their weights may be folded apart
    options = proto.convolution_param
    is_plain = node.type in _CONVOLUTIONS and len(node.bottoms) == 1 and is_map(node.input)
    is_plain = is_plain and options.axis == 1 and not options.force_nd_im2col
    return Step(proto, list(node.bottoms), list(node.tops), list(weights), is_convolution=is_plain)


def _fold(into: Step, factor: Array, shift: Array) -> None:
    own, *bias = into.weights
    scaled = own.reshape(len(factor), -1) * factor[:, None]
    into.weights = [scaled.reshape(own.shape), bias[0].ravel() * factor + shift if bias else shift]
    if into.is_convolution:
        into.proto.convolution_param.bias_term = True


def _is_plain_sum(step: Step) -> bool:
    options = step.proto.eltwise_param
    is_sum = step.proto.type == "Eltwise" and options.operation == options.SUM
    return is_sum and len(step.bottoms) == 2 and all(coefficient == 1 for coefficient in options.coeff)


def _absorbs(earlier: Step, step: Step) -> bool:
    """Give `earlier` the work of `step`, its only reader, if it can do that work."""
    if step.proto.type == "Dropout":
        return True
    if earlier.activation is not None:
        return False
    has_residual = len(earlier.bottoms) > 1
    if step.is_affine and (earlier.is_convolution or earlier.is_affine) and not has_residual:
        _fold(earlier, *step.weights)
        return True
    if not earlier.is_convolution:
        return False
    if step.proto.type in _ACTIVATIONS:
        earlier.activation = step.proto
        return True
    if _is_plain_sum(step) and not has_residual:
        earlier.bottoms += [blob for blob in step.bottoms if blob not in earlier.tops]
        return True
    return False


def folded(nodes: list[Node], weights: Mapping[str, list[Array]], kept: Collection[Blob]) -> list[Step]:
    """BatchNorm and Scale go into the weights before them. A convolution also takes over the sum and
    the activation that follow it. The blobs in `kept` stay."""
    readers = Counter(blob for node in nodes for blob in node.bottoms) + Counter(kept)
    makers: dict[Blob, Step] = {}
    steps: list[Step] = []
    for node in nodes:
        step = _step(node, weights.get(node.name, []) if node.weights != [] else [])
        own = [makers[blob] for blob in node.bottoms if blob in makers and readers[blob] == 1]
        for earlier in sorted(own, key=steps.index, reverse=True):
            if len(earlier.tops) == len(step.tops) == 1 and _absorbs(earlier, step):
                earlier.tops = step.tops
                step = earlier
                steps.remove(earlier)  # it moves here, where a residual is ready
                break
        steps.append(step)
        makers.update(dict.fromkeys(step.tops, step))
    return steps
