"""Writes a net as ONNX, once ONNX Runtime has given Caffe's outputs with it."""

import json
from contextlib import suppress

import caffe
import numpy as np

from ecaffe import files
from ecaffe.errors import CheckFailed, EcaffeError
from ecaffe.graph import graph
from ecaffe.graph.geometry import Blob, Size, size_text
from ecaffe.graph.node import Node
from ecaffe.graph.prototxt import NetFile
from ecaffe.interop import onnx_model
from ecaffe.runtime import network
from ecaffe.runtime.caffemodel import Array
from ecaffe.runtime.pictures import Preprocessing

TOLERANCE = 1e-4  # of an output's range


def _other_size(net: NetFile, nodes: list[Node], channels: dict[str, int]) -> list[list[Node]]:
    """The net at a second size, with an odd height, if it has one that its weights and its Reshapes fit."""

    def fixed(placed: list[Node]) -> list[object]:
        return [(n.weights, n.type in ("Flatten", "Reshape") and n.tops[0].dims) for n in placed]

    height, width = next((blob.size for blob in network.inputs_of(nodes) if blob.axes), (0, 0))
    for size in ((height + 37 | 1, width + 50), (height + 1 | 1, width + 2), (height - 2 | 1, width - 2)):
        with suppress(EcaffeError):
            if min(size) > 0 and fixed(other := network.predicting(graph.resolve(net, size, channels).nodes)) == fixed(
                nodes
            ):
                return [other]
    return []


def _error(theirs: Array, ours: Array, maker: Node) -> float:
    if theirs.shape != ours.shape:
        return np.inf
    if maker.type in ("ArgMax", "Threshold"):  # rounding may turn a tie
        return float(np.mean(theirs != ours))
    return float(np.abs(theirs - ours).max() / max(np.ptp(ours), np.abs(ours).max(), 1e-30))


def _sample(blob: Blob, preprocess: Preprocessing) -> Array:
    rng = np.random.default_rng(0)
    if blob.axes:
        return preprocess(rng.integers(0, 256, (*blob.size, 3), np.uint8), blob.channels)
    return rng.standard_normal(network.one_sample(blob), np.float32)


def write(
    net: NetFile, nodes: list[Node], weights: dict[str, list[Array]], channels: dict[str, int], out: files.AnyPath
) -> list[str]:
    """Returns notes that say what was checked."""
    placings, outputs = [nodes, *_other_size(net, nodes, channels)], network.outputs_of(nodes)
    metadata = {name: json.dumps(record) for name, record in net.records.items()}
    model = onnx_model.serialized(nodes, weights, list(outputs), len(placings) > 1, metadata)
    ours, worst = network.Network(nodes, weights), 0.0
    sizes: list[Size] = []
    theirs = None
    for placed in placings:
        network.require_memory(placed, net.source, "Check it at a smaller --size.", 2)
        inputs = {blob.name: _sample(blob, Preprocessing.of(net)) for blob in network.inputs_of(placed)}
        sizes.append(next(iter(inputs.values())).shape[2:])
        ours.run(inputs)
        try:
            theirs = theirs or onnx_model.session(model, caffe.threads())
            results = theirs.run(None, inputs)
        except Exception as error:  # ONNX Runtime's errors have no common class
            raise CheckFailed(
                f"{net.source}: ONNX Runtime cannot run its export ({error}). Nothing was written."
            ) from None
        for (blob, maker), result in zip(outputs.items(), results):
            if not (difference := _error(result, ours[blob.name], maker)) <= TOLERANCE:
                raise CheckFailed(
                    f"{net.source}: at {size_text(sizes[-1])}, ONNX Runtime's '{blob.name}' differs from ours by "
                    f"{difference:.2g} of its range. Nothing was written. Are these the net's weights, and finite?"
                )
            worst = max(worst, difference)
    files.write(out, model)
    checked = f"ONNX Runtime gives our outputs at {' and '.join(map(size_text, sizes))}, to {worst:.1e} of their range."
    return [
        checked,
        *["The net takes this one size, so the file's is fixed; its dense form takes any."] * (len(sizes) == 1),
    ]
