"""A net that is planned once and then only predicts. Unlike a caffe.Net it owns its weights."""

import os
from collections.abc import Mapping, Sequence

import caffe
import numpy as np

from ecaffe.arrays import Array
from ecaffe.caffe.graph.node import TYPES, Node, has_role
from ecaffe.caffe.graph.schema import TEST, NetParameter, make_layer
from ecaffe.caffe.runtime import devices, folding, memory, network
from ecaffe.geometry import Blob


def default_budget() -> int:
    """Bytes for packed copies of the weights. A layer that finds none left packs them on every call."""
    return 640 * 2**20 if devices.current() == "cpu" else devices.memory() // 4


def _blob_names(inputs: list[Blob], steps: list[folding.Step]) -> dict[Blob, str]:
    """No layer works in place, so that steps may move; but for those that may count on it."""
    names = {blob: blob.name for blob in inputs}
    taken = set(names.values())
    for step in steps:
        for top in step.tops:
            overwritten = [blob for blob in step.bottoms if blob.name == top.name]
            if overwritten and has_role(step.proto.type, "opaque"):
                names[top] = names[overwritten[0]]
                continue
            names[top] = _new_name(top.name, taken)
    return names


def _new_name(name: str, taken: set[str]) -> str:
    while name in taken:
        name += "'"
    taken.add(name)
    return name


class PlannedNet:
    """Blobs that the nodes read but do not make are its inputs.

    With `bfloat16`, 1x1 and strided convolutions round their factors to it.
    """

    def __init__(
        self,
        nodes: list[Node],
        weights: Mapping[str, list[Array]],
        outputs: Sequence[Blob],
        budget: int | None = None,
        bfloat16: bool = False,
    ) -> None:
        self.inputs = network.inputs_of(nodes)
        self.outputs = list(outputs)
        self.source = nodes[0].layer.source
        for node in nodes:
            if node.type not in TYPES:
                raise node.layer.error(f"this build of Caffe has no type {node.type}, so it cannot run the net.")
        memory.require_to_predict(nodes, self.source, "Use a smaller image.")
        self.steps = folding.folded(nodes, weights, outputs)
        self._names = _blob_names(self.inputs, self.steps)
        proto = NetParameter(state={"phase": TEST})
        for blob in self.inputs:
            shape = {"shape": [{"dim": memory.one_sample(blob)}]}
            proto.layer.append(make_layer(f"{blob.name} (input)", "Input", [], blob.name, input_param=shape))
        layer_names: set[str] = set()
        for step in self.steps:
            step.proto.name = _new_name(step.proto.name, layer_names)
            step.proto.bottom[:] = [self._names[blob] for blob in step.bottoms]
            step.proto.top[:] = [self._names[blob] for blob in step.tops]
            if step.is_convolution:
                step.proto.type = "_PlannedConv"
            proto.layer.append(step.proto)
        self._proto = proto.SerializeToString()
        self._budget = default_budget() if budget is None else budget
        self._bfloat16 = bfloat16
        self._has_failed = False
        self._build({step.proto.name: step.weights for step in self.steps})
        for step in self.steps:
            step.weights = []

    def _build(self, weights: Mapping[str, list[Array]]) -> None:
        with network.caffe_errors(self.source):
            net = caffe.Net._from_bytes(self._proto)
        network.load(net, weights)
        activations = {x.proto.name: x.activation.SerializeToString() for x in self.steps if x.activation is not None}
        kept = [self._names[blob] for blob in self.outputs]
        self.net, self._runner = net, caffe._caffe.PlannedNet(net, activations, kept, self._budget, self._bfloat16)
        always_alike = all(step.bottoms and not has_role(step.proto.type, "opaque") for step in self.steps)
        self._runner.allow_graph(always_alike and os.environ.get("ECAFFE_GRAPH") != "off")

    def go_layer_by_layer(self) -> None:
        """From now on: a CUDA graph calls no hooks."""
        self._runner.allow_graph(False)

    @property
    def replays(self) -> int:
        """The passes that ran as a CUDA graph."""
        return int(self._runner.replays)

    @property
    def packed_bytes(self) -> int:
        return int(self._budget - self._runner.budget_left)

    def run(self, inputs: Sequence[Array]) -> list[Array]:
        """The outputs are not copied. While one is held, the next run leaves its memory alone."""
        if self._has_failed:  # its blobs keep the size that could not be allocated
            self._build({name: [blob.data for blob in blobs] for name, blobs in self.net.params.items()})
        self._has_failed = True
        with network.caffe_errors(self.source):
            for blob, values in zip(self.inputs, inputs):
                self.net.blobs[blob.name].reshape(*values.shape)
                self.net.blobs[blob.name].data[...] = values
        outputs = self.run_again()
        self._has_failed = False
        return outputs

    def forward(self) -> None:
        """On the inputs that it holds. On a GPU, the outputs stay there."""
        with network.caffe_errors(self.source):
            self._runner.run()

    def run_again(self) -> list[Array]:
        self.forward()
        return [np.asarray(self.net.blobs[self._names[blob]].data) for blob in self.outputs]
