"""A net's description, read from and written to prototxt."""

import json
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from google.protobuf import text_format

from ecaffe import files
from ecaffe.caffe.graph import legacy, syntax
from ecaffe.caffe.graph.schema import LayerParameter, Message, NetParameter, SolverParameter
from ecaffe.errors import EcaffeError, did_you_mean
from ecaffe.geometry import Sizes

MAX_BYTES = 16 * 2**20
MAX_LAYERS = 50_000

# What Caffe has no field for travels in comments, which every other reader skips.
_RECORD = re.compile(r"^[^\S\n]*#[^\S\n]*e[ -]?caf+e[^\S\n]+(\w+)[^\S\n]*(:|(?=\{))(.*)$", re.MULTILINE | re.IGNORECASE)
_RECORD_NAMES = (
    "age", "checkpoint", "classify", "densified", "features", "input", "labels", "pictures", "preprocessing",
    "published", "scale", "second_head", "segment", "sizes", "split", "view",
)  # fmt: skip
_LAYER_START = re.compile(r"^[^\S\n]*(layers?)\b", re.MULTILINE)


@dataclass(eq=False)
class Layer:
    proto: Message
    source: str = "net"
    line: int = 0
    comment: str = ""
    # Fields that Caffe lacks. A fork's own layer type keeps them; on a stock type they are the fault.
    foreign: list[syntax.Entry] = field(default_factory=list)
    fault: EcaffeError | None = None

    @property
    def name(self) -> str:
        """The layer's name or, where it has none, its first top's."""
        return str(self.proto.name or next(iter(self.proto.top), self.proto.type))

    @property
    def place(self) -> str:
        return f"{self.source}:{self.line}" if self.line else self.source

    def error(self, message: str) -> EcaffeError:
        return EcaffeError(f"{self.place}: layer '{self.name}': {message}")


@dataclass
class NetFile:
    layers: list[Layer]
    header: Message = field(default_factory=NetParameter)  # all but the layers
    source: str = "net"
    records: dict[str, dict[str, Any]] = field(default_factory=dict)
    comment: str = ""

    @property
    def sizes(self) -> Sizes | None:
        if "sizes" not in self.records:
            return None
        with suppress(TypeError, KeyError, ValueError):
            (height, width), (rows, cols) = (self.records["sizes"][key] for key in ("like", "period"))
            if all(type(n) is int and n >= 0 for n in (height, width, rows, cols)):
                return Sizes((height, width), (rows, cols), str(self.records["sizes"].get("why", "its comment says")))
        raise EcaffeError(f"{self.source}: its 'sizes' needs a 'like' and a 'period' of two numbers each. Repair it.")

    def digest(self) -> str:
        """Of what runs: comments and spacing do not count."""
        return files.digest(replace(self, comment="", layers=[replace(x, comment="") for x in self.layers]).text())

    def text(self) -> str:
        lines = [f"# {line}" for line in self.comment.splitlines()]
        lines += [f"# ecaffe {name}: {json.dumps(record)}" for name, record in self.records.items()]
        lines += _fields(self.header)
        for layer in self.layers:
            lines += [f"# {line}" for line in layer.comment.splitlines()]
            lines += ["layer {", *(f"  {line}" for line in (*_fields(layer.proto), *layer.foreign)), "}"]
        return "\n".join(lines) + "\n"


def _fields(proto: Message) -> list[str]:
    """One field a line, and one block of options a line, as people write them."""
    lines = []
    for descriptor, value in proto.ListFields():
        for item in value if descriptor.is_repeated else [value]:
            if descriptor.message_type:
                inside = text_format.MessageToString(item, as_utf8=True, as_one_line=True)
                lines.append(f"{descriptor.name} {{ {inside} }}")
            else:
                only = type(proto)(**{descriptor.name: [item] if descriptor.is_repeated else item})
                lines.append(text_format.MessageToString(only, as_utf8=True, as_one_line=True))
    return lines


def _located(source: str, fault: syntax.SyntaxFault) -> EcaffeError:
    return EcaffeError(f"{source}:{fault.line}: {fault}")


def _layer(entry: syntax.Entry, source: str) -> Layer:
    """A fault waits in the layer until the layer is used, so that a net's errors come in its order."""
    layer = Layer(LayerParameter(), source, entry.line)
    for part in entry.block:
        try:
            syntax.fill(layer.proto, [part])
        except syntax.SyntaxFault as fault:
            if part.name in ("name", "type", "bottom", "top", "include", "exclude", "layer"):
                raise
            layer.fault = layer.fault or _located(source, fault)
            layer.foreign.append(part)
            if part.name in LayerParameter.DESCRIPTOR.fields_by_name:
                layer.proto.ClearField(part.name)
    return layer


def _records(text: str, source: str) -> dict[str, dict[str, Any]]:
    """A slip in such a comment must not turn it into a mere remark."""
    records = {}
    for match in _RECORD.finditer(text):
        name = match[1].lower()
        content = match[3].strip()
        is_meant = content.startswith("{") or name in _RECORD_NAMES
        advice = "" if name in _RECORD_NAMES else did_you_mean(name, _RECORD_NAMES)
        try:
            record = json.loads(content) if is_meant else {}
            if is_meant and (advice or not isinstance(record, dict)):
                raise ValueError
        except (ValueError, RecursionError):
            line = text.count("\n", 0, match.start()) + 1
            fault = f"is not known.{advice}" if advice else "is not valid JSON on one line. Repair or remove it."
            raise EcaffeError(f"{source}:{line}: the comment '# ecaffe {name}' {fault}") from None
        if is_meant:
            records[name] = record
    return records


def parse(text: str, source: str = "net") -> NetFile:
    if max(Counter(_LAYER_START.findall(text)).values(), default=0) > MAX_LAYERS:  # before the slow parsing
        raise _too_many_layers(source)
    net = NetFile([], source=source, records=_records(text, source))
    try:
        entries, layers = legacy.upgrade(syntax.parse(text))
        if len(layers) > MAX_LAYERS:
            raise _too_many_layers(source)
        if not layers:
            solver = any(entry.name in SolverParameter.DESCRIPTOR.fields_by_name for entry in entries)
            advice = "It is a solver: give the net that it names." if solver else "Give a net's prototxt."
            raise EcaffeError(f"{source}: the file has no layers. {advice}")
        syntax.fill(net.header, entries)
        net.layers = [_layer(entry, source) for entry in layers]
    except syntax.SyntaxFault as fault:
        raise _located(source, fault) from None
    return net


def _too_many_layers(source: str) -> EcaffeError:
    return EcaffeError(f"{source}: more layers than the limit of {MAX_LAYERS:,}. Split the net.")


def _read_text(path: files.AnyPath) -> str:
    text = files.read_text(path, "a prototxt", MAX_BYTES)
    if re.search(r"[\x00-\x08\x0e-\x19]", text[:4096]):
        if Path(path).suffix.lower() in (".onnx", ".safetensors", ".pt", ".pth"):
            raise EcaffeError(f"{path}: this command takes a prototxt. Make one with 'ecaffe import {path} -o DIR'.")
        raise EcaffeError(f"{path}: this is a binary file, not a prototxt. Are the net and its weights swapped?")
    return text


def read(path: files.AnyPath) -> NetFile:
    return parse(_read_text(path), str(path))


def read_records(path: files.AnyPath) -> dict[str, dict[str, Any]]:
    """The '# ecaffe' comments alone, without parsing the layers."""
    return _records(_read_text(path), str(path))


def read_solver(path: files.AnyPath) -> Message:
    solver = SolverParameter()
    try:
        syntax.fill(solver, syntax.parse(_read_text(path)))
    except syntax.SyntaxFault as fault:
        raise _located(str(path), fault) from None
    return solver
