"""Caffemodel files as arrays by layer name, in any generation of the format."""

import hashlib
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from google.protobuf import descriptor_pb2, descriptor_pool, message, message_factory

from ecaffe import files
from ecaffe.arrays import Array
from ecaffe.caffe.graph import prototxt
from ecaffe.caffe.graph.schema import Message
from ecaffe.errors import EcaffeError
from ecaffe.records import Record

_Part = bytes | memoryview

MAX_BYTES = 2**31 - 1  # protobuf's own limit
_NO_WEIGHTS = b"\x0a\x0ano weights"  # a net of that name, with no layers; an empty file would look damaged
_PREPROCESSING = b"ecaffe preprocessing: "  # it travels as the net's name, which Caffe does not read
_OF_A_MODEL_FOLDER = ("weights.caffemodel", "best.caffemodel", "start.caffemodel")


def _weights_message() -> Message:
    """Caffe's schema cut down to names and blobs. Packed floats are declared as the bytes that they
    are, so that they reach NumPy without becoming Python numbers, and forks' fields are skipped."""
    kind = descriptor_pb2.FieldDescriptorProto
    messages: dict[str, dict[str, tuple[int, object]]] = {
        "Shape": {"dim": (1, kind.TYPE_INT64)},
        "Blob": {
            **{name: (number, kind.TYPE_INT32) for number, name in enumerate("nchw", 1)},
            "data": (5, kind.TYPE_BYTES), "shape": (7, "Shape"), "doubles": (8, kind.TYPE_BYTES),
        },
        "V0": {"name": (1, kind.TYPE_BYTES), "blobs": (50, "Blob")},
        "V1": {"layer": (1, "V0"), "name": (4, kind.TYPE_BYTES), "blobs": (6, "Blob")},
        "Python": {"module": (1, kind.TYPE_BYTES), "param_str": (3, kind.TYPE_BYTES)},
        "Layer": {"name": (1, kind.TYPE_BYTES), "blobs": (7, "Blob"), "python": (130, "Python")},
        "Net": {"name": (1, kind.TYPE_BYTES), "layers": (2, "V1"), "layer": (100, "Layer")},
    }  # fmt: skip
    file = descriptor_pb2.FileDescriptorProto(name="weights.proto")
    for name, fields in messages.items():
        described = file.message_type.add(name=name)
        for label, (number, of) in fields.items():
            typed: Message = {"type_name": of} if isinstance(of, str) else {"type": of}
            described.field.add(name=label, number=number, label=kind.LABEL_REPEATED, **typed)
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return message_factory.GetMessageClass(pool.FindMessageTypeByName("Net"))


_Net = _weights_message()


@dataclass
class Weights:
    layers: dict[str, list[Array]] = field(default_factory=dict)
    source: str = "the weights"
    padded: set[str] = field(default_factory=set)  # layers stored in the old form: four axes, always
    preprocessing: Record | None = None  # of the images that they were trained on, if that is known
    carries_preprocessing: bool = False  # in the file itself, and not only in a prototxt that its user may yet correct

    @property
    def preprocessing_to_carry(self) -> Record | None:
        """For a file that is written from these weights."""
        return self.preprocessing if self.carries_preprocessing else None

    def digest(self) -> str:
        """Of the names and numbers, however a file stores them."""
        total = hashlib.sha256()
        for name in sorted(self.layers):
            total.update(name.encode())
            for array in self.layers[name]:
                total.update(np.ascontiguousarray(array).data)
        return total.hexdigest()[:16]


def _array(blob: Message) -> Array:
    old_form = [(*axis, 0)[0] for axis in (blob.n, blob.c, blob.h, blob.w)]
    shape = list(blob.shape[-1].dim) if blob.shape else old_form if any(old_form) else []
    values = np.frombuffer(b"".join(blob.doubles or blob.data), "<f8" if blob.doubles else "<f4")
    if min(shape, default=0) < 0 or values.size != math.prod(shape):
        raise ValueError
    return values.astype(np.float32, copy=False).reshape(shape)


def _parse(data: bytes, path: files.AnyPath) -> Message:
    if data.startswith(b"\x89HDF"):
        raise EcaffeError(f"{path}: these weights are HDF5. Load them with caffe.Net and save() a caffemodel.")
    if data[8:10] == b'{"':
        raise EcaffeError(f"{path}: this is a safetensors file. Convert it with 'ecaffe import'.")
    start = data[:1024].decode(json.detect_encoding(data), "replace")
    if "\ufffd" not in start[:-1] and "".join(start.split()).isprintable() and b"{" in data[:65536]:
        raise EcaffeError(f"{path}: this is text, not a caffemodel. Are the net and its weights swapped?")
    return _Net.FromString(data)


def _stated_preprocessing(net: Message) -> Record | None:
    """In the net's name; or, in a snapshot of `caffe train`, by one of our data layers."""
    for name in net.name:
        if name.startswith(_PREPROCESSING):
            return dict(json.loads(name.removeprefix(_PREPROCESSING)))
    for python in (python for layer in net.layer for python in layer.python):
        if b"".join(python.module) == b"ecaffe.tasks.layers":
            settings = dict(json.loads(b"".join(python.param_str) or "{}"))
            if settings.get("preprocessing"):
                return dict(settings["preprocessing"])
    return None


def read(path: files.AnyPath) -> Weights:
    """In the folder of an import or a run, the prototxt has the last word on the preprocessing: users edit it there."""
    weights = parse(files.read_bytes(path, "a caffemodel", MAX_BYTES), path)
    own_net = Path(path).with_name("deploy.prototxt")
    if Path(path).name in _OF_A_MODEL_FOLDER and own_net.is_file():
        records = prototxt.read_records(own_net)
        is_their_own_net = "checkpoint" in records or own_net.with_name("run.json").exists()
        if is_their_own_net or not weights.carries_preprocessing:
            weights.preprocessing = records.get("preprocessing", weights.preprocessing)
    return weights


def parse(data: bytes, path: files.AnyPath) -> Weights:
    says_it_has_none = data == _NO_WEIGHTS
    weights = Weights(source=str(path))
    try:
        net = _parse(data, path)
        del data  # or the weights would be in memory three times
        weights.preprocessing = _stated_preprocessing(net)
        weights.carries_preprocessing = weights.preprocessing is not None
        for layer in (*net.layer, *(old.layer[0] if old.layer else old for old in net.layers)):
            name = b"".join(layer.name).decode(errors="replace")
            if layer.blobs and name in weights.layers:
                raise EcaffeError(f"{path}: the name '{name}' is used twice. Rename one layer and save again.")
            if layer.blobs:
                weights.layers[name] = [_array(blob) for blob in layer.blobs]
                if not layer.blobs[0].shape:
                    weights.padded.add(name)
    except (message.DecodeError, ValueError, TypeError):
        raise EcaffeError(f"{path}: cut off, damaged, or not a caffemodel. Copy or download it again.") from None
    if not weights.layers and not says_it_has_none:
        raise EcaffeError(f"{path}: the file holds no weights. Give a .caffemodel, not a solver state or a mean.")
    return weights


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number % 128 + 128]) + _varint(number // 128)


def _field(number: int, parts: list[_Part]) -> list[_Part]:
    """A length-delimited field, in parts. Protobuf's own writer would hold three more copies of fc6's 400 MB."""
    return [_varint(number << 3 | 2) + _varint(sum(map(len, parts))), *parts]


def _blob_parts(array: Array) -> list[_Part]:
    values = np.ascontiguousarray(array, "<f4").reshape(-1).view(np.uint8).data
    dims: list[_Part] = [_varint(1 << 3) + _varint(length) for length in array.shape]
    return [*_field(5, [values]), *_field(7, dims)]


def write(path: files.AnyPath, layers: Iterable[tuple[str, list[Array]]], preprocessing: Record | None = None) -> None:
    with files.replacing(path) as partial, partial.open("wb") as file:
        for name, arrays in layers:
            blobs = [part for array in arrays for part in _field(7, _blob_parts(array))]
            file.writelines(_field(100, [*_field(1, [name.encode()]), *blobs]))
        if not file.tell():
            file.write(_NO_WEIGHTS)
        elif preprocessing:
            file.writelines(_field(1, [_PREPROCESSING + json.dumps(preprocessing).encode()]))


def write_solver_state(path: files.AnyPath, state: Message, history: Iterable[Array]) -> None:
    """`state` is a SolverState with all but its history."""
    with files.replacing(path) as partial, partial.open("wb") as file:
        file.write(state.SerializeToString())
        for array in history:
            file.writelines(_field(3, _blob_parts(array)))
