"""Holds another engine's results against a net's, in a way that passes right nets and fails wrong ones.

A softmax magnifies the rounding in large scores, and an ArgMax turns on it. So each such layer's input is compared
first, and then replaced by the other engine's: the layer itself is judged on equal input.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ecaffe.arrays import Array
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.runtime.network import Network, outputs_of
from ecaffe.geometry import Blob

_MAGNIFIERS = ("ArgMax", "Softmax", "Threshold")
_SQUASHERS = ("Clip", "HardSigmoid", "Sigmoid", "TanH")  # they magnify too, against their small range
_STEPS = ("ArgMax", "Threshold")


@dataclass
class Gap:
    blob: str
    error: float  # as a share of the blob's range


def magnified(nodes: list[Node]) -> list[Blob]:
    """The blobs to ask the other engine for, beside the outputs."""
    made = {top for node in nodes for top in node.tops}
    last = set(outputs_of(nodes).values())
    found = (node.input for node in nodes if node.type in _MAGNIFIERS or (node.type in _SQUASHERS and node in last))
    return [blob for blob in dict.fromkeys(found) if blob in made]


def error_of(theirs: Array, ours: Array, steps: bool = False, least_range: float = 1e-30) -> float:
    if theirs.size != ours.size or not np.isfinite(ours).all() or not np.isfinite(theirs).all():
        return np.inf
    theirs = theirs.reshape(ours.shape)
    if steps:  # only exact ties are left to turn, and engines break those in their own ways
        return max(float(np.mean(theirs != ours)) - 0.01, 0.0)
    return float(np.abs(theirs - ours).max() / max(np.ptp(ours), np.abs(ours).max(), least_range))


def widest_gap(network: Network, inputs: Mapping[str, Array], theirs: Mapping[Blob, Array]) -> Gap:
    network.feed(inputs)
    gaps = [Gap("", 0.0)]
    for node in network.nodes:
        network.run_through(node)
        for blob in (top for top in node.tops if top in theirs):
            ours = network[blob.name]
            least_range = 1 if node.type == "Sigmoid" else 1e-30
            gaps.append(Gap(blob.name, error_of(theirs[blob], ours, node.type in _STEPS, least_range)))
            if gaps[-1].error == np.inf:
                return gaps[-1]
            ours[...] = theirs[blob].reshape(ours.shape)
    return max(gaps, key=lambda gap: gap.error)
