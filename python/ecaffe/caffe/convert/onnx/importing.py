"""Turns an ONNX model into a net and its weights, once they have given ONNX Runtime's outputs."""

import json
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from ecaffe.caffe.convert import checkpoints
from ecaffe.caffe.convert.hub_settings import HubSettings
from ecaffe.caffe.convert.onnx import files, patterns, preparing, tidying
from ecaffe.caffe.convert.onnx.cross_check import CrossCheck, Reference, needed
from ecaffe.caffe.convert.onnx.reader import OF_SHAPES, Operator, Reader, Unsupported, as_text
from ecaffe.caffe.convert.onnx.values import Value
from ecaffe.caffe.convert.state_dicts import StateDict
from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.graph.schema import NetParameter
from ecaffe.caffe.runtime import network
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.errors import EcaffeError, did_you_mean, listing
from ecaffe.geometry import Size, size_text
from ecaffe.images.preprocessing import Preprocessing

USUAL_SIZE = (224, 224)
_MOST_CHANNELS_LAST = 4
# `export` leaves these.
_OWN_RECORDS = ("age", "classify", "labels", "pictures", "preprocessing", "scale", "segment", "sizes", "split", "view")
_NAME_OF_PYTORCHS = re.compile(r"([\w.]+)\.(weight|bias|running_mean|running_var|gamma|beta)")


@dataclass
class Imported:
    net: NetFile
    weights: Weights
    notes: list[str] = field(default_factory=list)
    weight_names: dict[str, list[str]] = field(default_factory=dict)  # the file's, for each layer's weights


def _chosen_outputs(model: onnx.ModelProto, names: Sequence[str], source: str) -> list[str]:
    """Tensors, by their own names or their nodes'."""
    known = {as_text(node.name): node.output[0] for node in model.graph.node if node.output}
    known |= {as_text(name): name for node in model.graph.node for name in node.output}
    for name in names:
        if name not in known:
            raise EcaffeError(f"{source}: no tensor or node is named '{name}'.{did_you_mean(name, known)}")
    return list(dict.fromkeys([known[name] for name in names] or [port.name for port in model.graph.output]))


def _add_input(reader: Reader, port: onnx.ValueInfoProto, size: Size | None, usual: Size, notes: list[str]) -> None:
    tensor = port.type.tensor_type
    name = as_text(port.name)
    dims = [max(dim.dim_value, 0) for dim in tensor.shape.dim]  # 0 for one that is left open
    if tensor.elem_type != onnx.TensorProto.FLOAT or len(dims) not in (2, 4):
        raise EcaffeError(
            f"{reader.source}: its input '{name}' is not float32 of batch x channels x height x width. "
            "Export the model so, before any quantization or cast to half precision."
        )
    reader.has_free_batch = not dims[0]
    reader.batch = dims[0] = dims[0] or 1
    channels_last = len(dims) == 4 and 0 < dims[3] <= _MOST_CHANNELS_LAST and not 0 < dims[1] <= _MOST_CHANNELS_LAST
    if channels_last:
        dims = [dims[0], dims[3], dims[1], dims[2]]
        notes.append(f"The input '{name}' has its channels last; the net takes them second, as Caffe does.")
    if len(dims) == 4:
        reader.has_free_size |= not all(dims[2:])
        if not size and not all(dims[2:]):
            notes.append(f"The model states no input size; this is for {size_text(usual)}. Use --size for another.")
        dims[1:] = dims[1] or 3, *(size or [stated or side for stated, side in zip(dims[2:], usual)])
    if not all(dims) or np.prod(dims, dtype=float) >= 2**29:
        raise EcaffeError(f"{reader.source}: its input '{name}' is {size_text(dims)}. Give a smaller --size.")
    x = reader.add_input(name, dims)
    reader.values[port.name] = x.transposed((0, 2, 3, 1)) or x if channels_last else x


def _read_graph(reader: Reader, outputs: Sequence[str]) -> list[Value]:
    nodes = needed(reader.model.graph.node, outputs)
    for node in nodes:  # first what needs no shapes, so that patterns see their constants
        if node.op_type not in OF_SHAPES and all(name in reader.constants for name in node.input if name):
            reader.visit(node)
    nodes = needed(patterns.fused(reader, nodes), outputs)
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
                f"{reader.source}: its output '{as_text(name)}' is no map or vector of the image."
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


def _checkpoint_record(reader: Reader, initializers: Mapping[str, Any]) -> dict[str, Any]:
    """The weights that still have PyTorch's names. Where a BatchNorm was folded into a convolution, the exporter has
    named the new bias in another way, and may have left the old name on filters that are no longer those."""
    kept: dict[str, Any] = {}
    for names in reader.weight_names.values():
        matches = [_NAME_OF_PYTORCHS.fullmatch(name) for name in names]
        if len({match and match[1] for match in matches}) == 1 and all(matches):
            kept |= {name: initializers[name] for name in names}
    return checkpoints.listed_record(reader.weight_names, reader.weights, StateDict(kept)) | {"from": "onnx"}


def _own_records(model: onnx.ModelProto) -> dict[str, dict[str, Any]]:
    records = {}
    for entry in model.metadata_props:
        with suppress(ValueError, RecursionError):
            record = json.loads(entry.value) if entry.key in _OWN_RECORDS else None
            if isinstance(record, dict):
                records[entry.key] = record
    return records


def _main_output_last(nodes: list[Node], outputs: dict[str, Value]) -> list[Node]:
    """ONNX lists a model's main output first, and in Caffe it is the last layer's. An auxiliary head is never it."""
    ordered: dict[Node, None] = {}
    for name in sorted(outputs, key=lambda name: "aux" in as_text(name).lower())[::-1]:
        ordered |= dict.fromkeys(network.leading_to(nodes, outputs[name].blob))
    inputs = [node for node in nodes if not node.bottoms or node not in ordered]
    return list(dict.fromkeys([*inputs, *ordered]))


@dataclass(frozen=True)
class Origin:
    """The model that a file was made from, where that is at hand."""

    name: str
    run: Reference
    pads_like_tensorflow: bool


def load(path: Path, size: Size | None = None, outputs: Sequence[str] = (), origin: Origin | None = None) -> Imported:
    model, constants = files.read(path)
    reader = Reader(model, constants, origin.name if origin else str(path))
    reader.pads_like_tensorflow = bool(origin and origin.pads_like_tensorflow)
    notes: list[str] = []
    records = _own_records(model)
    beside = HubSettings() if origin or "preprocessing" in records else preparing.settings_beside(path)
    wanted = _chosen_outputs(model, outputs, reader.source)
    used = {name for node in needed(model.graph.node, wanted) for name in node.input}
    for port in model.graph.input:
        if port.name in used and port.name not in constants and port.name not in reader.values:
            _add_input(reader, port, size, beside.size or USUAL_SIZE, notes)
    ports = dict(reader.values)
    made = dict(zip(wanted, _read_graph(reader, wanted)))
    if turned := [as_text(name) for name, x in made.items() if not x.is_in_blob_order]:
        notes.append(
            f"These outputs are batch x channels x rows x columns here, unlike in the file: {listing(turned)}."
        )
    if "preprocessing" not in records:
        records["preprocessing"] = preparing.preprocessing(model, reader.constants, next(iter(ports)), beside, notes)
    records = beside.records | records
    Preprocessing.parse(records["preprocessing"], reader.source)
    check = CrossCheck(reader, ports, made)
    notes.append(check.at_own_size())
    if sizes := check.at_other_sizes(notes, origin.run if origin and not outputs else None):
        records["sizes"] = asdict(sizes)
    records["checkpoint"] = _checkpoint_record(reader, constants)
    taken = {top.name for node in reader.nodes for top in node.tops}
    names = {x.blob.name: x.blob.name if as_text(name) in taken else as_text(name) for name, x in made.items()}
    header = NetParameter(name=as_text(Path(reader.source).stem))
    nodes = _main_output_last(reader.nodes, made) if len(made) > 1 and not outputs else reader.nodes
    net = NetFile(tidying.tidied(nodes, names), header, reader.source, records)
    graph.resolve(net)
    return Imported(net, Weights(reader.weights, reader.source), notes, reader.weight_names)
