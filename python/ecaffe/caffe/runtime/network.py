"""A graph, or a part of one, as a Caffe net that runs forward."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager

import caffe
import numpy as np

from ecaffe.arrays import Array
from ecaffe.caffe.graph.node import TYPES, Node, is_loss
from ecaffe.caffe.graph.schema import TEST, Message, NetParameter, copy_of, make_layer
from ecaffe.caffe.runtime import memory
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import fit
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob, size_text


@contextmanager
def caffe_errors(source: object) -> Iterator[None]:
    try:
        yield
    except caffe.Error as error:
        raise EcaffeError(f"{source}: {error}") from None
    except ModuleNotFoundError as error:
        raise EcaffeError(f"{source}: a Python layer needs '{error.name}'. Put its folder on PYTHONPATH.") from None


def predicting(nodes: Iterable[Node]) -> list[Node]:
    """The layers between the images and the predictions: no data layer, and nothing that needs labels."""
    kept = []
    dropped: set[Blob] = set()
    for node in nodes:
        if not node.bottoms and not node.weights:
            dropped.update(top for top in node.tops if top.shape is None)
        elif is_loss(node.layer) or node.type in ("Silence", "HDF5Output") or not dropped.isdisjoint(node.bottoms):
            dropped.update(node.tops)
        else:
            kept.append(node)
    return kept


def leading_to(nodes: list[Node], blob: Blob) -> list[Node]:
    """The layers that a blob depends on."""
    needed = {blob}
    kept = []
    for node in reversed(nodes):
        if not needed.isdisjoint(node.tops):
            kept.append(node)
            needed.update(node.bottoms)
    return kept[::-1]


def inputs_of(nodes: list[Node]) -> list[Blob]:
    made = {top for node in nodes for top in node.tops}
    return list(dict.fromkeys(blob for node in nodes for blob in node.bottoms if blob not in made))


def outputs_of(nodes: list[Node]) -> dict[Blob, Node]:
    """The blobs that no layer reads, and their makers."""
    read = {blob for node in nodes for blob in node.bottoms}
    return {top: node for node in nodes for top in node.tops if top not in read}


def unfilled(proto: Message) -> Message:
    """A copy without the filler, for a layer whose weights will be loaded: drawing VGG's takes seconds."""
    proto = copy_of(proto)
    for options in (proto.convolution_param, proto.inner_product_param):
        if options.HasField("weight_filler"):
            options.ClearField("weight_filler")
    return proto


def for_inference(node: Node, name: str, filled: bool) -> Message:
    proto = (unfilled if filled else copy_of)(node.layer.proto)
    proto.name = name
    for field in ("include", "exclude", "phase", "loss_weight", "propagate_down"):
        proto.ClearField(field)
    if node.type == "BatchNorm":
        proto.batch_norm_param.use_global_stats = True
        proto.ClearField("param")
    return proto


def load(net: caffe.Net, weights: Mapping[str, list[Array]]) -> None:
    for name, arrays in weights.items():
        for blob, array in zip(net.params.get(name, ()), arrays):
            if blob.count != array.size:
                raise EcaffeError(
                    f"layer '{name}' needs {size_text(blob.shape)} weights, not {size_text(array.shape)}."
                )
            blob.data[...] = array.reshape(blob.shape)


class Network:
    """Runs one image at a time. Blobs that the nodes read but do not make are its inputs."""

    def __init__(self, nodes: list[Node], weights: Mapping[str, list[Array]], samples: int = 1) -> None:
        self.nodes = nodes
        self.inputs = inputs_of(nodes)
        self.source = nodes[0].layer.source if nodes else "net"
        memory.require(nodes, self.source, "Use a smaller image.", samples)
        proto = NetParameter(state={"phase": TEST})
        for blob in self.inputs:
            shape = {"shape": [{"dim": memory.one_sample(blob)}]}
            proto.layer.append(make_layer(f"{blob.name} (input)", "Input", [], blob.name, input_param=shape))
        names = []
        taken = {node.name for node in nodes if node.weights}
        for index, node in enumerate(nodes):
            if node.type not in TYPES:
                raise node.layer.error(f"this build of Caffe has no type {node.type}, so it cannot run the net.")
            names.append(node.name if node.weights or node.name not in taken else f"{node.name} ({index})")
            taken.add(names[-1])
            proto.layer.append(for_inference(node, names[-1], node.name in weights))
        with caffe_errors(self.source):
            self.net = caffe.Net._from_bytes(proto.SerializeToString())
        index_of = {name: index for index, name in enumerate(self.net._layer_names)}
        self._index = {node: index_of[name] for node, name in zip(nodes, names)}
        self._next = 0
        self.notes: list[str] = []
        load(self.net, weights)

    @classmethod
    def fitted(cls, nodes: list[Node], weights: Weights) -> "Network":
        found = fit(nodes, weights, advice="Give the weights that were trained for this net.")
        network = cls(nodes, found.layers)
        network.notes = found.notes
        return network

    def __getitem__(self, name: str) -> Array:
        """A view of the blob's present values."""
        return np.asarray(self.net.blobs[name].data)

    def layer(self, node: Node) -> caffe.Layer:
        return self.net.layers[self._index[node]]

    def feed(self, inputs: Mapping[str, Array]) -> None:
        for blob in self.inputs:
            with caffe_errors(self.source):
                self.net.blobs[blob.name].reshape(*inputs[blob.name].shape)
            self[blob.name][...] = inputs[blob.name]
        self._next = 0

    def run_through(self, node: Node) -> None:
        """Go on from where the net stands, up to and with this layer."""
        with caffe_errors(self.source):
            self.net._forward(self._next, self._index[node])
        self._next = max(self._next, self._index[node] + 1)

    def run(self, inputs: Mapping[str, Array]) -> "Network":
        self.feed(inputs)
        if self.nodes:
            self.run_through(self.nodes[-1])
        return self

    def weights(self) -> dict[str, list[Array]]:
        return {node.name: [blob.data for blob in self.layer(node).blobs] for node in self.nodes if node.weights}
