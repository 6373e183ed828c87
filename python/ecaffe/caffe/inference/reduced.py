"""bfloat16 with AMX. OpenVINO runs the net but for its large kernels, where an FFT in float32 saves more."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import caffe

from ecaffe.arrays import Array
from ecaffe.caffe.convert import openvino
from ecaffe.caffe.convert.onnx import writer
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.runtime import network
from ecaffe.caffe.runtime.planned import PlannedNet
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob

_FEWEST_FFT_TAPS = 25
_FEWEST_FFT_CHANNELS = 64
_SIZES_KEPT = 4  # OpenVINO compiles for one size, and each holds the weights

Compiled = Callable[[Sequence[Array]], list[Array]]


@dataclass
class _Part:
    inputs: list[Blob]
    outputs: list[Blob]
    run: Compiled


def _is_spread_maximum(node: Node) -> bool:
    pooling = node.layer.proto.pooling_param
    return node.type == "EPool" and pooling.pool == pooling.MAX and any(window.spacing > 1 for window in node.windows)


def stays_ours(node: Node) -> bool:
    if _is_spread_maximum(node):
        return True  # OpenVINO takes a hundred times as long
    if node.type not in ("Convolution", "EConv") or not node.weights or len(node.weights[0]) != 4:
        return node.type not in writer.WRITERS or not all(top.shape for top in node.tops)
    _, channels, height, width = node.weights[0]
    is_large = height * width >= _FEWEST_FFT_TAPS and channels >= _FEWEST_FFT_CHANNELS
    return is_large and all(window.stride == 1 for window in node.windows)


class ReducedNet:
    """`precision` is OpenVINO's name of it. With 'f32', any processor runs these same lines."""

    def __init__(
        self, nodes_for: Callable[[Sequence[Array]], list[Node]], weights: Mapping[str, list[Array]], precision: str
    ) -> None:
        self._nodes_for = nodes_for
        self._weights = weights
        self._precision = precision
        self._ours: dict[int, Compiled] = {}  # by the place of their first layer; they take any size
        self._plans: dict[object, tuple[list[Node], list[_Part]]] = {}

    def _runner(self, nodes: list[Node], first: int, outputs: list[Blob], batch: int) -> Compiled:
        if not stays_ours(nodes[0]):
            try:
                model = writer.serialized(nodes, self._weights, outputs, free=False, batch=batch)
            except EcaffeError:
                pass  # an option that ONNX cannot say
            else:
                return openvino.compiled(model, caffe.threads(), self._precision)
        if first not in self._ours:
            self._ours[first] = PlannedNet(nodes, self._weights, outputs).run
        return self._ours[first]

    def _parts(self, nodes: list[Node], batch: int) -> list[_Part]:
        parts = []
        first = 0
        for _, group in itertools.groupby(nodes, stays_ours):
            own = list(group)
            needed = {*network.inputs_of(nodes[first + len(own) :]), *network.outputs_of(nodes)}
            outputs = [top for node in own for top in node.tops if top in needed]
            parts.append(_Part(network.inputs_of(own), outputs, self._runner(own, first, outputs, batch)))
            first += len(own)
        return parts

    def run(self, inputs: Sequence[Array]) -> list[Array]:
        key = tuple(values.shape for values in inputs)
        if key not in self._plans:
            if len(self._plans) == _SIZES_KEPT:
                del self._plans[next(iter(self._plans))]
            nodes = self._nodes_for(inputs)
            self._plans[key] = nodes, self._parts(nodes, len(inputs[0]))
        nodes, parts = self._plans[key]
        values = dict(zip(network.inputs_of(nodes), inputs))
        for part in parts:
            values.update(zip(part.outputs, part.run([values[blob] for blob in part.inputs])))
        return [values[blob] for blob in network.outputs_of(nodes)]
