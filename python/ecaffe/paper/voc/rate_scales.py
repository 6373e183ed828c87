"""Learning rates that suit any scale of weights.

Adam moves every weight by about its learning rate, whatever the gradient's size. So each layer's rate is put in the
layer's own units, and a net trains alike however its scale is spread over its layers and its input.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable

import numpy as np

from ecaffe.arrays import Array
from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.runtime import network
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import fit

RateScales = dict[str, tuple[float, float]]  # by layer: the factors for its weights' lr_mult and its bias's

# At a base_lr of 0.001, a step moves a pretrained weight by 0.1% of its layer's size, and a logit by up to 0.4.
_LOGIT_SCALE = 400
_LOGIT_BIAS_SCALE = 4


def _rms(values: Array) -> float:
    return float(np.linalg.norm(values.ravel()) / math.sqrt(values.size))


def _power_of_two(value: float) -> float:
    """So coarse that another machine's rounding gives the same, and can resume the run. A dead layer gets 1."""
    return 2.0 ** round(math.log2(value)) if 0 < value < math.inf else 1


def measure(net: NetFile, weights: Weights, new: Collection[str], batches: Iterable[Array]) -> RateScales:
    """Run a deploy net on a few preprocessed images. `new` are its score layers, which start at zero."""
    batches = list(batches)
    nodes = network.predicting(graph.resolve(net, (batches[0].shape[2], batches[0].shape[3])).nodes)
    layers = fit(nodes, weights, new, "Give the weights of a VGG-16 classifier.").layers
    runner = network.Network(nodes, layers)
    convolutions = [node for node in nodes if node.type in ("Convolution", "EConv")]
    sizes: dict[str, list[float]] = defaultdict(list)
    for batch in batches:
        runner.run({runner.inputs[0].name: batch})
        for node in convolutions:
            if node.name in new:  # a logit moves by the rate times the sum of its inputs' magnitudes
                sizes[node.name].append(float(np.abs(runner[node.input.name]).sum(1).mean()))
            else:
                sizes[node.name].append(_rms(runner[node.tops[0].name]))
    scales = {}
    for name, measured in sizes.items():
        size = float(np.mean(measured))
        if name in new:
            scales[name] = _power_of_two(_LOGIT_SCALE / size if size else 0), float(_LOGIT_BIAS_SCALE)
        else:
            scales[name] = _power_of_two(_rms(layers[name][0])), _power_of_two(size)
    return scales


def apply(net: NetFile, scales: RateScales) -> None:
    """Multiply the net's own lr_mult, so that a layer that its user has frozen stays frozen."""
    for layer in net.layers:
        factors = scales.get(layer.name, ())[: 1 + layer.proto.convolution_param.bias_term]
        for index, factor in enumerate(factors):
            spec = layer.proto.param[index] if index < len(layer.proto.param) else layer.proto.param.add()
            spec.lr_mult *= factor
