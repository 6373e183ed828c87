"""Refuses, before anything is allocated, a net that the device or Caffe cannot hold."""

import math
from collections.abc import Iterable

from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.runtime import devices
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob

_USABLE = 0.85  # the rest is for workspaces, images and the system
_SPARE_BUFFERS = 1.5  # a predictor's buffers are larger than the blobs that borrow them


def one_sample(blob: Blob) -> tuple[int, ...]:
    return (1, *blob.dims[1:]) if len(blob.dims) > 1 else blob.dims


def _count(blobs: Iterable[Blob]) -> int:
    return sum(math.prod(one_sample(blob)) for blob in blobs)


def _weights(nodes: list[Node]) -> int:
    return sum(math.prod(shape) for node in nodes for shape in node.weights or ())


def weight_bytes(nodes: list[Node]) -> int:
    return 4 * _weights(nodes)


def _hidden_copies(node: Node, learns: bool, on_gpu: bool) -> int:
    """How many arrays of its input's size a layer keeps beside its blobs."""
    in_place = bool(node.tops) and node.tops[0].version > 0
    match node.type:
        case "BatchNorm":
            return 2 * on_gpu
        case "Scale":
            return (on_gpu and learns) + (in_place and (on_gpu or learns))
        case "GELU" | "HardSigmoid" | "HardSwish" | "PReLU" | "SiLU":
            return in_place
        case "GroupNorm":
            return learns
        case "Dropout":
            return on_gpu and learns
        case "LRN" | "LayerNorm" | "SoftmaxWithLoss":
            return 1
    return 0


def plain_bytes(nodes: list[Node], samples: int, learns: bool, on_gpu: bool) -> int:
    """Of a caffe.Net, which keeps every blob; and, if it learns, their gradients and Adam's two means."""
    blobs = {blob.name: blob for node in nodes for blob in (*node.bottoms, *node.tops)}
    values = _count(blobs.values())
    hidden = sum(_hidden_copies(node, learns, on_gpu) * _count(node.bottoms[:1]) for node in nodes)
    if not learns:
        return 4 * (samples * (values + hidden) + _weights(nodes))
    read = [blob for node in nodes for blob in node.bottoms]
    repeated = {blob for blob in read if read.count(blob) > 1}
    splits = _count(blob for blob in read if blob in repeated)  # each reader has a gradient of its own
    return 4 * (samples * (2 * values + hidden + splits) + 4 * _weights(nodes))


def planned_bytes(nodes: list[Node], samples: int) -> int:
    """Of a predictor, which holds a blob only up to its last reader."""
    last_reader = {blob: node for node in nodes for blob in node.bottoms}
    live: set[Blob] = set()
    most = 0
    for node in nodes:
        live.update(node.bottoms, node.tops)
        most = max(most, _count(live))
        live -= {blob for blob in node.bottoms if last_reader[blob] is node}
    return int(4 * (_SPARE_BUFFERS * samples * most + 2 * _weights(nodes)))


def _require(needed: int, nodes: list[Node], samples: int, what: object, advice: str) -> None:
    largest = max((_count([blob]) for node in nodes for blob in (*node.bottoms, *node.tops)), default=0)
    if needed > _USABLE * devices.memory() or samples * largest >= 2**31:
        raise EcaffeError(
            f"{what}: the net would need {needed / 1e9:.1f} GB, and the device has {devices.memory() / 1e9:.1f} "
            f"(nor may one blob pass 2^31 values). {advice}"
        )


def require(nodes: list[Node], what: object, advice: str, samples: int = 1, learns: bool = False) -> None:
    _require(plain_bytes(nodes, samples, learns, devices.current() != "cpu"), nodes, samples, what, advice)


def require_to_predict(nodes: list[Node], what: object, advice: str, samples: int = 1) -> None:
    _require(planned_bytes(nodes, samples), nodes, samples, what, advice)
