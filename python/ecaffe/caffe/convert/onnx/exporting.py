"""Writes a net as ONNX, once ONNX Runtime has given Caffe's outputs with it."""

import json
from collections.abc import Mapping

import caffe
import numpy as np

from ecaffe import files, onnx_runtime
from ecaffe.arrays import Array
from ecaffe.caffe.convert.onnx.writer import serialized
from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.runtime import memory, network
from ecaffe.caffe.verify import agreement
from ecaffe.equivalence import TOLERANCE
from ecaffe.errors import CheckFailed, EcaffeError
from ecaffe.geometry import Blob, Size, size_text
from ecaffe.images.preprocessing import Preprocessing


def _other_sizes(size: Size, period: int) -> list[Size]:
    """With an odd height, if the net takes one."""
    height, width = size
    odd = [(height + 37 | 1, width + 50), (height + 1 | 1, width + 2), (height - 2 | 1, width - 2)]
    return [other for other in (*odd, (height + period, width + 2 * period)) if min(other) > 0]


def _what_fixes_size(nodes: list[Node]) -> list[object]:
    return [(node.weights, node.type in ("Flatten", "Reshape") and node.tops[0].dims) for node in nodes]


def _at_other_size(net: NetFile, nodes: list[Node], channels: Mapping[str, int]) -> list[Node] | None:
    """The net at a second size, if it has one that its weights and its Reshapes fit."""
    size = next((blob.size for blob in network.inputs_of(nodes) if blob.axes), (0, 0))
    period = max((axis.period for node in nodes for top in node.tops for axis in top.axes), default=1)
    for other in _other_sizes(size, period):
        try:
            resized = network.predicting(graph.resolve(net, other, channels).nodes)
        except EcaffeError:
            continue
        if _what_fixes_size(resized) == _what_fixes_size(nodes):
            return resized
    return None


def _sample(blob: Blob, preprocess: Preprocessing) -> Array:
    rng = np.random.default_rng(0)
    if blob.axes:
        return preprocess.of_noise(rng, blob.size, blob.channels)
    return rng.standard_normal(memory.one_sample(blob), np.float32)


def write(
    net: NetFile, nodes: list[Node], weights: dict[str, list[Array]], channels: dict[str, int], out: files.AnyPath
) -> list[str]:
    """Returns notes that say what was checked."""
    other = _at_other_size(net, nodes, channels)
    outputs = list(network.outputs_of(nodes))
    probes = agreement.magnified(nodes)
    # Near 0, ONNX Runtime's sigmoid has few true digits, which a gate passes on.
    probes += [x.tops[0] for x in nodes if x.type == "Sigmoid" and x.tops[0] not in outputs + probes]
    metadata = {name: json.dumps(record) for name, record in net.records.items() if name != "checkpoint"}
    probed = serialized(nodes, weights, outputs, other is not None, metadata, probes)
    ours = network.Network(nodes, weights)
    worst = 0.0
    sizes: list[Size] = []
    theirs = None
    for placed in filter(None, (nodes, other)):
        memory.require(placed, net.source, "Check it at a smaller --size.", 2)
        inputs = {blob.name: _sample(blob, Preprocessing.of(net)) for blob in network.inputs_of(placed)}
        sizes.append(next(iter(inputs.values())).shape[2:])
        try:
            theirs = theirs or onnx_runtime.session(probed, caffe.threads())
            results = theirs.run(None, inputs)
        except Exception as error:  # ONNX Runtime's errors have no common class
            raise CheckFailed(
                f"{net.source}: ONNX Runtime cannot run its export ({error}). Nothing was written."
            ) from None
        gap = agreement.widest_gap(ours, inputs, dict(zip(outputs + probes, results)))
        if not gap.error <= TOLERANCE:
            raise CheckFailed(
                f"{net.source}: at {size_text(sizes[-1])}, ONNX Runtime's '{gap.blob}' differs from ours by "
                f"{gap.error:.2g} of its range. Nothing was written. Are these the net's weights, and finite?"
            )
        worst = max(worst, gap.error)
    del theirs, ours
    files.write(out, serialized(nodes, weights, outputs, other is not None, metadata) if probes else probed)
    checked = f"ONNX Runtime gives our outputs at {' and '.join(map(size_text, sizes))}, to {worst:.1e} of their range."
    if other:
        return [checked]
    return [checked, "The net takes this one size, so the file's is fixed; its dense form takes any."]
