"""Random weights that keep every blob alive: neither zero, nor so large that later layers saturate."""

import numpy as np

from ecaffe.arrays import Array
from ecaffe.caffe.graph.layers.upsampling import is_fixed_bilinear
from ecaffe.caffe.graph.node import TYPES, Node
from ecaffe.caffe.runtime.memory import one_sample
from ecaffe.caffe.runtime.network import Network
from ecaffe.caffe.runtime.weights import Fitted, bilinear


def _magnitude(values: Array) -> float:
    """The root of the mean square; 1 for a map that is dead, or not finite."""
    squares = np.einsum("i,i", values.ravel(), values.ravel(), dtype=np.float64)  # float32 may overflow
    found = float(np.sqrt(squares / values.size))
    return found if 0 < found < np.inf else 1


def _draw(node: Node, arrays: list[Array], magnitude: float, rng: np.random.Generator) -> None:
    if is_fixed_bilinear(node):
        arrays[0][...] = bilinear(node)
    elif TYPES[node.type].seeding == "filters":
        rng.random(dtype=np.float32, out=arrays[0])
        arrays[0] -= 0.5
    elif TYPES[node.type].seeding == "statistics":
        arrays[0][...] = rng.uniform(-0.3, 0.3, arrays[0].shape) * magnitude
        arrays[1][...] = rng.uniform(0.7, 1.3, arrays[1].shape) * magnitude**2
        arrays[2][...] = 1
    else:
        for index, array in enumerate(arrays):
            factor = TYPES[node.type].seeding == "factor" and index == 0
            array[...] = rng.uniform(*((0.7, 1.3) if factor else (0.05, 0.3)), array.shape)


def seeded_weights(nodes: list[Node], seed: int = 0) -> Fitted:
    """Each layer is drawn, run on noise, and scaled so that its output has a magnitude of 1."""
    rng = np.random.default_rng(seed)
    network = Network(nodes, {node.name: [] for node in nodes if node.weights})
    network.feed({blob.name: rng.standard_normal(one_sample(blob), np.float32) for blob in network.inputs})
    weights = network.weights()
    for node in nodes:
        if node.weights:
            _draw(node, weights[node.name], _magnitude(network[node.input.name]) if node.bottoms else 1, rng)
        network.run_through(node)
        if node.weights and TYPES[node.type].seeding == "filters" and not is_fixed_bilinear(node):
            filters, *bias = weights[node.name]
            output = network[node.tops[0].name]
            scale = 1 / _magnitude(output)
            if (output <= 0).all():  # a ReLU would leave nothing of a small output
                scale = -scale
            filters *= scale
            output *= scale
            for array in bias:
                array[...] = rng.uniform(0.05, 0.3, array.shape)
    return Fitted(weights)
