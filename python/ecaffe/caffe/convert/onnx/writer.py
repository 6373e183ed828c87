"""Builds an ONNX model from a net's layers."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from ecaffe.arrays import Array
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.runtime.caffemodel import MAX_BYTES
from ecaffe.caffe.runtime.network import inputs_of
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob

OPSET = 19
Form = Callable[..., str | list[str]]  # (writer, node, the names of its bottoms) -> those of its tops
WRITERS: dict[str, Form] = {}


def writes(types: str) -> Callable[[Form], Form]:
    def register(form: Form) -> Form:
        WRITERS.update(dict.fromkeys(types.split(), form))
        return form

    return register


def no_form(node: Node, what: str) -> EcaffeError:
    return node.layer.error(f"there is no ONNX form here for {what}. Export the net up to this layer.")


class Writer:
    def __init__(self, weights: Mapping[str, list[Array]]) -> None:
        self.weights = weights
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def op(self, kind: str, *inputs: object, **attributes: object) -> str:
        """Inputs that are not names become constants."""
        names = []
        for value in inputs:
            if not isinstance(value, str):
                self.constants.append(numpy_helper.from_array(np.asarray(value), f"constant {len(self.constants)}"))
            names.append(value if isinstance(value, str) else self.constants[-1].name)
        self.nodes.append(helper.make_node(kind, names, [f"value {len(self.nodes)}"], **attributes))
        return str(self.nodes[-1].output[0])

    def affine(self, x: str, options: Any) -> str:
        return self.op("Add", self.op("Mul", x, np.float32(options.scale)), np.float32(options.shift))

    def length(self, x: str, axis: int) -> str:
        return self.op("Gather", self.op("Shape", x), np.int64(axis))

    def counting(self, stop: object) -> str:
        return self.op("Range", np.int64(0), stop, np.int64(1))


def _port(name: str, blob: Blob, free: bool, batch: int | str) -> Any:
    dims: list[int | str] = [batch, *blob.dims[1:]]
    if free and len(dims) == 4:
        dims[2:] = f"{name} height", f"{name} width"
    return helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, dims)


def serialized(
    nodes: list[Node],
    weights: Mapping[str, list[Array]],
    outputs: Sequence[Blob],
    free: bool = True,
    metadata: Mapping[str, str] | None = None,
    probes: Sequence[Blob] = (),
    batch: int | str = "batch",
) -> bytes:
    """Inputs and outputs keep their blobs' names. `free` leaves height and width open. `probes` are more outputs."""
    if sum(array.nbytes for arrays in weights.values() for array in arrays) > 0.99 * MAX_BYTES:
        raise EcaffeError(
            f"{nodes[0].layer.source}: the weights pass ONNX's 2 GB for one file. Export a part of the net."
        )
    writer = Writer(weights)
    inputs = inputs_of(nodes)
    values = {blob: blob.name for blob in inputs}
    for node in nodes:
        if node.type not in WRITERS or not all(top.shape for top in node.tops):
            raise no_form(node, f"this {node.type} layer")
        made = WRITERS[node.type](writer, node, *(values[blob] for blob in node.bottoms))
        if isinstance(made, str) and len(node.tops) > 1:
            raise no_form(node, f"a {node.type} layer with several tops")
        values.update(zip(node.tops, [made] if isinstance(made, str) else made))
    input_names = {blob.name for blob in inputs}
    names = [f"{blob.name} out" if blob.name in input_names else blob.name for blob in outputs]
    names += [f"probe {index}" for index in range(len(probes))]
    outputs = [*outputs, *probes]
    writer.nodes += [helper.make_node("Identity", [values[blob]], [name]) for blob, name in zip(outputs, names)]
    ports = (
        [_port(blob.name, blob, free, batch) for blob in inputs],
        [_port(*pair, free, batch) for pair in zip(names, outputs)],
    )
    graph = helper.make_graph(writer.nodes, "net", *ports, writer.constants)
    model = helper.make_model(
        graph, opset_imports=[helper.make_opsetid("", OPSET)], ir_version=9, producer_name="ecaffe"
    )
    helper.set_model_props(model, dict(metadata or {}))
    return bytes(model.SerializeToString())
