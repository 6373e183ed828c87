"""Reads an ONNX file and the data beside it, within stated limits."""

import math
from pathlib import Path
from typing import Any

import onnx
from google.protobuf.message import DecodeError
from onnx import numpy_helper

from ecaffe import files
from ecaffe.caffe.convert.onnx.reader import as_text
from ecaffe.caffe.graph.prototxt import MAX_LAYERS
from ecaffe.caffe.runtime.caffemodel import MAX_BYTES
from ecaffe.errors import EcaffeError

OLDEST_OPSET = 7


def _load_external(tensor: onnx.TensorProto, path: Path) -> None:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = as_text(entries.get("location", ""))
    folder = files.real(path.parent)
    where = folder / location
    # A hub's cache links the model and its data alike into one folder.
    if not files.real(where).is_relative_to(folder) and files.real(where).parent != files.real(path).parent:
        raise EcaffeError(
            f"{path}: the data of '{as_text(tensor.name)}' is said to be in '{location}', outside the model's folder. "
            "It is not read from there; save the model again with its data beside it."
        )
    if not where.is_file():
        raise EcaffeError(f"{path}: its weights are in '{location}', which is not beside it. Copy that file too.")
    offset = int(entries.get("offset", 0))
    length = int(entries.get("length", where.stat().st_size - offset))
    if min(offset, length) < 0 or offset + length > where.stat().st_size or length > 16 * math.prod(tensor.dims):
        raise EcaffeError(f"{where}: it is cut off, or not the data of {path.name}. Copy or download it again.")
    with where.open("rb") as file:
        file.seek(offset)
        tensor.raw_data = file.read(length)
    tensor.ClearField("external_data")
    tensor.ClearField("data_location")


def _check(model: onnx.ModelProto, path: Path) -> list[onnx.TensorProto]:
    """Returns every tensor of the graph."""
    versions = [entry.version for entry in model.opset_import if entry.domain in ("", "ai.onnx")]
    if not versions or not model.graph.node or not model.graph.output:
        raise ValueError
    if not OLDEST_OPSET <= versions[0] <= onnx.defs.onnx_opset_version():
        raise EcaffeError(
            f"{path}: its opset is {versions[0]}, and {OLDEST_OPSET} to {onnx.defs.onnx_opset_version()} can be read. "
            "Export it again with one of those, or upgrade the package onnx."
        )
    graph = model.graph
    names = [x.name for x in (*graph.input, *graph.output, *graph.initializer)]
    names += [text for node in graph.node for text in (node.name, node.op_type, node.domain, *node.input, *node.output)]
    if any(isinstance(name, bytes) for name in names):  # as protobuf gives text that is not UTF-8
        raise ValueError
    if len(model.graph.node) > MAX_LAYERS:
        raise EcaffeError(f"{path}: more nodes than the limit of {MAX_LAYERS:,}. Split the model.")
    attributes = (attribute for node in model.graph.node for attribute in node.attribute)
    tensors = [*model.graph.initializer, *(attribute.t for attribute in attributes if attribute.HasField("t"))]
    if any(min(tensor.dims, default=0) < 0 for tensor in tensors):
        raise ValueError
    if 4 * sum(math.prod(tensor.dims) for tensor in tensors) > MAX_BYTES:
        raise EcaffeError(f"{path}: its weights pass the limit of 2 GB, which is a caffemodel's. Split the model.")
    return tensors


def read(path: Path) -> tuple[onnx.ModelProto, dict[str, Any]]:
    """The model, with its external data loaded, and its initializers."""
    try:
        model = onnx.ModelProto.FromString(files.read_bytes(path, "an ONNX model", MAX_BYTES))
        for tensor in _check(model, path):
            if tensor.data_location == onnx.TensorProto.EXTERNAL:
                _load_external(tensor, path)
        return model, {tensor.name: numpy_helper.to_array(tensor) for tensor in model.graph.initializer}
    except (DecodeError, ValueError, TypeError, KeyError):
        raise EcaffeError(f"{path}: cut off, damaged, or not an ONNX model. Copy or download it again.") from None
