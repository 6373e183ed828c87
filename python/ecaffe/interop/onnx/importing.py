"""Turns an ONNX model into a net and its weights, once they have given ONNX Runtime's outputs."""

import json
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import caffe
import numpy as np
import onnx
from onnx import helper

from ecaffe.equivalence import TOLERANCE
from ecaffe.errors import CheckFailed, EcaffeError, did_you_mean, listing
from ecaffe.graph import graph
from ecaffe.graph.geometry import Size, size_text
from ecaffe.graph.prototxt import NetFile
from ecaffe.graph.schema import NetParameter
from ecaffe.interop.onnx import files, patterns, runtime, tidying
from ecaffe.interop.onnx.reader import OF_SHAPES, Operator, Reader, Unsupported, as_text
from ecaffe.interop.onnx.values import Value
from ecaffe.runtime import agreement, network
from ecaffe.runtime.caffemodel import Weights
from ecaffe.runtime.pictures import IMAGENET_RGB, Preprocessing

USUAL_SIZE = (224, 224)
_MOST_CHANNELS_LAST = 4
_OWN_RECORDS = ("age", "classify", "pictures", "preprocessing", "segment")  # that `ecaffe export` leaves in a file


@dataclass
class Imported:
    net: NetFile
    weights: Weights
    notes: list[str] = field(default_factory=list)
    weight_names: dict[str, list[str]] = field(default_factory=dict)  # the file's, for each layer's weights


def _needed(nodes: Sequence[onnx.NodeProto], outputs: Sequence[str]) -> list[onnx.NodeProto]:
    wanted, kept = set(outputs), []
    for node in reversed(nodes):
        if wanted.intersection(node.output):
            kept.append(node)
            wanted.update(filter(None, node.input))
    return kept[::-1]


def _chosen_outputs(model: onnx.ModelProto, names: Sequence[str], source: str) -> list[str]:
    """Tensors, by their own names or their nodes'."""
    known = {as_text(node.name): node.output[0] for node in model.graph.node if node.output}
    known |= {as_text(name): name for node in model.graph.node for name in node.output}
    for name in names:
        if name not in known:
            raise EcaffeError(f"{source}: no tensor or node is named '{name}'.{did_you_mean(name, known)}")
    return list(dict.fromkeys([known[name] for name in names] or [port.name for port in model.graph.output]))


def _add_input(reader: Reader, port: onnx.ValueInfoProto, size: Size | None, notes: list[str]) -> None:
    tensor, name = port.type.tensor_type, as_text(port.name)
    dims = [max(dim.dim_value, 0) for dim in tensor.shape.dim]  # 0 for one that is left open
    if tensor.elem_type != onnx.TensorProto.FLOAT or len(dims) not in (2, 4):
        raise EcaffeError(
            f"{reader.source}: its input '{name}' is not float32 of batch x channels x height x width. "
            "Export the model so, before any quantization or cast to half precision."
        )
    reader.batch = dims[0] = dims[0] or 1
    channels_last = len(dims) == 4 and 0 < dims[3] <= _MOST_CHANNELS_LAST and not 0 < dims[1] <= _MOST_CHANNELS_LAST
    if channels_last:
        dims = [dims[0], dims[3], dims[1], dims[2]]
        notes.append(f"The input '{name}' has its channels last; the net takes them second, as Caffe does.")
    if len(dims) == 4:
        if not size and not all(dims[2:]):
            notes.append(
                f"The model states no input size; this is for {size_text(USUAL_SIZE)}. Use --size for another."
            )
        dims[1:] = dims[1] or 3, *(size or [stated or usual for stated, usual in zip(dims[2:], USUAL_SIZE)])
    if not all(dims) or np.prod(dims, dtype=float) >= 2**29:
        raise EcaffeError(f"{reader.source}: its input '{name}' is {size_text(dims)}. Give a smaller --size.")
    x = reader.add_input(name, dims)
    reader.values[port.name] = x.transposed((0, 2, 3, 1)) or x if channels_last else x


def _read_graph(reader: Reader, outputs: Sequence[str]) -> list[Value]:
    nodes = _needed(reader.model.graph.node, outputs)
    for node in nodes:  # first what needs no shapes, so that patterns see their constants
        if node.op_type not in OF_SHAPES and all(name in reader.constants for name in node.input if name):
            reader.visit(node)
    nodes = _needed(patterns.fused(reader, nodes), outputs)
    reader.uses = Counter([*outputs, *(name for node in nodes if node.op_type not in OF_SHAPES for name in node.input)])
    for node in nodes:
        if not all(name in reader.constants for name in node.output):
            reader.visit(node)
    if reader.refusals:
        refusals = list(dict.fromkeys(reader.refusals))
        raise EcaffeError(
            f"{reader.source}: these nodes cannot be imported:\n  " + listing(refusals, "\n  ", 200) + "\n"
            "If they belong to a head, cut the graph before it with --output NAME."
        )
    values: list[Value] = []
    for name in outputs:
        op = Operator(reader, onnx.NodeProto(name=as_text(name), op_type="Identity", input=[name], output=[name]))
        try:
            x = op.value(0)
        except Unsupported:
            raise EcaffeError(
                f"{reader.source}: its output '{as_text(name)}' is no map or vector of the picture."
            ) from None
        is_read = any(x.blob in node.bottoms or x.blob in node.tops and not node.bottoms for node in reader.nodes)
        if len(x.shape) == 2 and len(x.blob.dims) > 2 and x.is_in_blob_order:
            x = op.add("Flatten", [x], role="flat")
        elif is_read or any(
            x.blob is other.blob for other in values
        ):  # Caffe's outputs are the blobs that no layer reads
            x = x.like(op.add("Split", [x], role="copy"))
        values.append(x)
    return values


def _records(model: onnx.ModelProto, source: str, notes: list[str]) -> dict[str, dict[str, Any]]:
    records = {}
    for entry in model.metadata_props:
        with suppress(ValueError, RecursionError):
            if entry.key in _OWN_RECORDS and isinstance(record := json.loads(entry.value), dict):
                records[entry.key] = record
    if "preprocessing" not in records:
        records["preprocessing"] = IMAGENET_RGB.record()
        notes.append(
            "ONNX does not say how pictures are prepared. RGB with ImageNet's means and deviations is assumed; "
            "the comment '# ecaffe preprocessing' in the prototxt says so, and can be edited."
        )
    Preprocessing.parse(records["preprocessing"], source)
    return records


def _their_results(reader: Reader, inputs: Mapping[str, Any], wanted: Sequence[str]) -> list[Any]:
    model = reader.model
    nodes = _needed(model.graph.node, wanted)
    ports = [helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, x.shape) for name, x in inputs.items()]
    used = {name for node in nodes for name in node.input}
    initializers = [tensor for tensor in model.graph.initializer if tensor.name in used]
    try:
        cut = helper.make_graph(
            nodes, "cut", ports, list(map(helper.make_empty_tensor_value_info, wanted)), initializers
        )
        made = helper.make_model(cut, opset_imports=model.opset_import, ir_version=min(max(model.ir_version, 4), 10))
        return list(runtime.session(made.SerializeToString(), caffe.threads()).run(None, dict(inputs)))
    except Exception as error:  # ONNX Runtime's errors have no common class
        raise EcaffeError(
            f"{reader.source}: ONNX Runtime cannot run it, so the import cannot be checked: {as_text(str(error))}\n"
            "Is --size one that the model takes?"
        ) from None


def _check(reader: Reader, ports: Mapping[str, Value], outputs: Mapping[str, Value]) -> str:
    """Before the layers are tidied, while each of the file's tensors has a blob of its own."""
    nodes = network.predicting(reader.nodes)
    ours = network.Network(nodes, reader.weights, reader.batch)
    named = {x.blob: (name, x) for name, x in reversed(reader.values.items()) if not any(x.pads)}
    wanted = dict(named[blob] for blob in agreement.magnified(nodes) if blob in named) | dict(outputs)
    rng = np.random.default_rng(0)
    inputs = {name: rng.standard_normal(x.shape, np.float32) for name, x in ports.items()}
    theirs = {}
    for (name, x), values in zip(wanted.items(), _their_results(reader, inputs, list(wanted))):
        if np.shape(values) != x.shape:
            raise CheckFailed(
                f"{reader.source}: ONNX Runtime's '{as_text(name)}' is {size_text(np.shape(values))}, "
                f"and ours {size_text(x.shape)}. Nothing was written."
            )
        theirs[x.blob] = x.as_blob(values.astype(np.float32))
    gap = agreement.widest_gap(ours, {x.blob.name: x.as_blob(inputs[name]) for name, x in ports.items()}, theirs)
    if not gap.error <= TOLERANCE:
        raise CheckFailed(
            f"{reader.source}: our '{gap.blob}' differs from ONNX Runtime's by {gap.error:.2g} of its range. "
            "Nothing was written. Are its weights finite?"
        )
    return f"The net gives ONNX Runtime's outputs, to {gap.error:.1e} of their range."


def load(path: Path, size: Size | None = None, outputs: Sequence[str] = (), source: str = "") -> Imported:
    model, constants = files.read(path)
    reader = Reader(model, constants, source or str(path))
    notes: list[str] = []
    wanted = _chosen_outputs(model, outputs, reader.source)
    used = {name for node in _needed(model.graph.node, wanted) for name in node.input}
    for port in model.graph.input:
        if port.name in used and port.name not in constants and port.name not in reader.values:
            _add_input(reader, port, size, notes)
    ports = dict(reader.values)
    made = dict(zip(wanted, _read_graph(reader, wanted)))
    if turned := [as_text(name) for name, x in made.items() if not x.is_in_blob_order]:
        notes.append(
            f"These outputs are batch x channels x rows x columns here, unlike in the file: {listing(turned)}."
        )
    records = _records(model, reader.source, notes)
    notes.append(_check(reader, ports, made))
    taken = {top.name for node in reader.nodes for top in node.tops}
    names = {x.blob.name: x.blob.name if as_text(name) in taken else as_text(name) for name, x in made.items()}
    header = NetParameter(name=as_text(Path(reader.source).stem))
    net = NetFile(tidying.tidied(reader.nodes, names), header, reader.source, records)
    graph.resolve(net)
    return Imported(net, Weights(reader.weights, reader.source), notes, reader.weight_names)
