"""Walks an ONNX graph, folds its constants, and has each operator's form add its layers."""

import math
import re
from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator

from ecaffe.arrays import Array
from ecaffe.caffe.convert.onnx.values import Value, atoms_of
from ecaffe.caffe.graph.node import Node, infer, is_map
from ecaffe.caffe.graph.prototxt import Layer
from ecaffe.caffe.graph.schema import LayerParameter
from ecaffe.caffe.runtime.caffemodel import MAX_BYTES
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Axis, Blob

Form = Callable[["Operator"], Value | list[Value]]
READERS: dict[str, Form] = {}
OF_SHAPES = ("Shape", "Size")
_SAME_NUMBERS = ("Cast", "CastLike", "Identity", "Reshape", "Squeeze", "Transpose", "Unsqueeze")
_NEVER_FOLDED = ("If", "Loop", "Scan", "SequenceMap")  # they could run for ever
_ON_SIZES = (
    *OF_SHAPES,
    *_SAME_NUMBERS,
    "Add",
    "Ceil",
    "Concat",
    "Div",
    "Floor",
    "Gather",
    "Mul",
    "Slice",
    "Split",
    "Sub",
)
_SHADOW_STEP = 1009
_SMALL = 64  # values of a constant that may decide a shape


class Unsupported(Exception):
    """Why one node cannot come."""


def reads(types: str) -> Callable[[Form], Form]:
    def register(form: Form) -> Form:
        READERS.update(dict.fromkeys(types.split(), form))
        return form

    return register


def as_text(name: str | bytes) -> str:
    """A name from the file, with nothing in it that could end a line or a comment."""
    text = name.decode(errors="replace") if isinstance(name, bytes) else name
    return "".join(char if char.isprintable() else "_" for char in text[-200:])


@dataclass
class Operator:
    """One node, as its form sees it."""

    reader: "Reader"
    node: onnx.NodeProto
    title: str = ""  # its first layer's name
    used: list[str] = field(default_factory=list)  # the constants that it has taken as weights

    @property
    def type(self) -> str:
        return str(self.node.op_type)

    @property
    def inputs(self) -> Sequence[str]:
        return list(self.node.input)

    @property
    def outputs(self) -> Sequence[str]:
        return list(self.node.output)

    def get(self, name: str, default: Any = None) -> Any:
        value = next((helper.get_attribute_value(x) for x in self.node.attribute if x.name == name), default)
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def has(self, index: int) -> bool:
        name = self.inputs[index] if index < len(self.inputs) else ""
        return bool(name) and (name not in self.reader.constants or self.reader.constants[name].size > 0)

    def is_constant(self, index: int) -> bool:
        return self.inputs[index] in self.reader.constants

    def constant(self, index: int) -> Any:
        if not self.is_constant(index):
            raise Unsupported(f"its input '{as_text(self.inputs[index])}' is not a constant")
        return self.reader.constants[self.inputs[index]]

    def weights(self, index: int) -> Array:
        self.used.append(self.inputs[index])
        return np.asarray(self.constant(index), np.float32)

    def per_channel(self, x: Value, index: int) -> Array:
        axis = x.channel_axis()
        values = self.weights(index)
        shape = (1,) * (len(x.shape) - values.ndim) + values.shape
        if axis is None or len(shape) != len(x.shape) or not shape[axis] == values.size == x.blob.channels:
            raise Unsupported(f"its constant, of shape {values.shape}, is not one value for each channel")
        return values.ravel()

    def value(self, index: int) -> Value:
        return self.reader.settled(self, self.inputs[index])

    def map(self, index: int, padded_with: float | None = None) -> Value:
        """An input as batch x channels x rows x columns. Padding of this kind is left to the caller."""
        x = self.reader.settled(self, self.inputs[index], padded_with)
        if len(x.blob.dims) == 2 and x.shape == (x.batch, x.blob.channels, 1, 1):
            return self.add("Reshape", [x], role="map", reshape_param={"shape": {"dim": [0, -1, 1, 1]}})
        if x.map_axes() != (2, 3):
            raise Unsupported(f"its input, of shape {x.shape}, is not a map of the image with its channels second")
        return x

    def on_channels(self, index: int, axis: int) -> Value:
        """An input whose channels are this axis. A flattened map becomes a vector, whose entries are."""
        x = self.value(index)
        if x.shape == (x.batch, math.prod(x.blob.dims[1:])) != (x.batch, x.blob.channels) and x.is_in_blob_order:
            x = self.add("Flatten", [x], role="flat")
        if x.channel_axis() != axis % len(x.shape):
            raise Unsupported("it works along another axis than the channels")
        return x

    def output_shape(self) -> tuple[int, ...]:
        if shapes := self.reader.output_shapes(self.node):
            return shapes[0]
        raise Unsupported("the shape of its output cannot be told")

    def add(
        self, kind: str, bottoms: list[Value], weights: Sequence[Array] = (), role: str = "", **fields: Any
    ) -> Value:
        return self.reader.add(self, kind, bottoms, weights, role, **fields)[0]

    def guess(self, what: str) -> None:
        self.reader.guesses.append(f"'{as_text(self.node.name) or as_text(self.node.output[0])}' {what}")

    def pointwise(self, kind: str, **fields: Any) -> Value:
        x = self.value(0)
        return x.like(self.add(kind, [x], **fields))


class Reader:
    def __init__(self, model: onnx.ModelProto, constants: dict[str, Any], source: str) -> None:
        self.model = model
        self.constants = constants
        self.source = source
        self.opsets = {"" if entry.domain == "ai.onnx" else entry.domain: entry.version for entry in model.opset_import}
        self.opset = self.opsets[""]
        self.batch = 1
        self.values: dict[str, Value] = {}
        self.nodes: list[Node] = []
        self.weights: dict[str, list[Array]] = {}
        self.origins = {name: name for name in constants}  # the initializer that a constant has the numbers of
        self.weight_names: dict[str, list[str]] = {}  # the initializers that each layer's weights come from
        self.refusals: list[str] = []
        self.has_free_size = self.has_free_batch = False
        self.pads_like_tensorflow = False  # its fixed pads are what SAME gave at the size of its export
        self.guesses: list[str] = []  # what a file of one size leaves open, and how it is taken at other sizes
        self.superseded: set[str] = set()  # tensors whose layer has since taken a bias, so that no blob holds them
        # What the constants that come from shapes would be, if each map had another size of its own.
        self._shadows: dict[str, Any] = {}
        self._measured: list[Blob] = []
        self.uses: Counter[str] = Counter()
        self.names = {
            as_text(port.name) for port in (*model.graph.input, *model.graph.output) if port.name not in constants
        }
        self._makers: dict[Blob, Node] = {}
        self._takes_bias: dict[str, Node] = {}
        self._made_once: dict[Hashable, Any] = {}
        self._constant_bytes = sum(array.nbytes for array in constants.values())

    def fresh(self, wanted: str) -> str:
        name = wanted
        number = 1
        while name in self.names:
            number += 1
            name = f"{wanted}_{number}"
        self.names.add(name)
        return name

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if key not in self._made_once:
            self._made_once[key] = make()
        return self._made_once[key]

    def _title(self, op: Operator) -> str:
        """The node's name; but PyTorch's exporter only numbers its nodes, so there, the module's."""
        node = op.node
        if as_text(node.name) and not as_text(node.name).startswith("node_"):
            return as_text(node.name)
        stored = [self.origins.get(name, "") for name in op.used]
        if module := next(
            (m[1] for name in stored if (m := re.fullmatch(r"(.+)[._](weight|w|running_mean)(_0)?", as_text(name)))), ""
        ):
            return module
        scopes = next((x.value for x in node.metadata_props if x.key == "pkg.torch.onnx.name_scopes"), "")
        if modules := [name for name in re.findall(r"'([^']*)'", as_text(scopes))[:-1] if name]:
            return (
                f"{modules[-1]}.{op.type.lower()}" if modules[-1] in self.names or len(op.inputs) > 1 else modules[-1]
            )
        return as_text(node.name) or as_text(node.output[0]) or op.type

    def _keep(self, node: Node) -> list[Value]:
        self.nodes.append(node)
        self._makers.update(dict.fromkeys(node.tops, node))
        return [Value.of(top, self.batch) for top in node.tops]

    def add_input(self, name: str, shape: Sequence[int]) -> Value:
        proto = LayerParameter(name=name, type="Input", top=[name], input_param={"shape": [{"dim": [1, *shape[1:]]}]})
        axes = tuple(map(Axis.of_image, shape[2:])) if len(shape) == 4 else ()
        return self._keep(Node(Layer(proto, self.source), [], [Blob(name, (1, *shape[1:]), axes)]))[0]

    def add(
        self,
        op: Operator,
        kind: str,
        bottoms: list[Value],
        weights: Sequence[Array] = (),
        role: str = "",
        tops: int = 1,
        **fields: Any,
    ) -> list[Value]:
        """A layer for the operator. `role` tells the others of one operator from its main one."""
        op.title = op.title or self._title(op)
        name = self.fresh(f"{op.title}/{role}" if role else op.title)
        names = [name] if tops == 1 else [self.fresh(f"{name}/{index}") for index in range(tops)]
        proto = LayerParameter(name=name, type=kind, bottom=[x.blob.name for x in bottoms], top=names, **fields)
        try:
            node = infer(Layer(proto, self.source), [x.blob for x in bottoms])
        except EcaffeError as error:
            raise Unsupported(str(error).split("': ", 1)[-1].rstrip(".")) from None
        if [array.shape for array in weights] != node.weights or not all(top.shape for top in node.tops):
            raise Unsupported(f"its weights, of shapes {[array.shape for array in weights]}, do not fit its input")
        if weights:
            self.weights[name] = list(weights)
            self.weight_names[name] = [self.origins.get(used, "") for used in op.used[-len(weights) :]]
            op.used.clear()
        return self._keep(node)

    def give_bias(self, tensor: str, bias: Array, constant: str) -> bool:
        """Let the layer that has just made the tensor add the bias itself, if nothing else reads it."""
        node = self._takes_bias.get(tensor)
        if node is None or self.uses[tensor] > 1:
            return False
        field_name = {"InnerProduct": "inner_product_param", "Scale": "scale_param"}.get(node.type, "convolution_param")
        getattr(node.layer.proto, field_name).bias_term = True
        self.superseded.add(tensor)
        self.weights[node.name].append(bias)
        self.weight_names[node.name].append(self.origins.get(constant, ""))
        return True

    def padded(self, op: Operator, x: Value, sides: Sequence[int], mode: str | None = None) -> Value:
        if not any(sides):
            return x
        options = {
            side: int(positions) for side, positions in zip(("top", "left", "bottom", "right"), sides) if positions
        }
        x = x.with_pads((0, 0, 0, 0), 0)
        return x.like(
            self.add(op, "Pad", [x], (), "" if op.type == "Pad" else "pad", 1, pad_param={**options, "mode": mode})[0]
        )

    def settled(self, op: Operator, name: str, padded_with: float | None = None) -> Value:
        """The tensor, once any padding and any channel shuffle that wait in its view are layers."""
        if name not in self.values:
            raise Unsupported(f"its input '{as_text(name)}' is a constant, where a map of the image should be")
        x = self.values[name]
        if any(x.pads) and x.fill != padded_with:
            if x.fill:
                raise Unsupported("its input is padded with minus infinity, and it is no max pooling")
            x = self.values[name] = self.padded(op, x, x.pads)
        if group := x.shuffle_group():
            shuffled = op.add("ShuffleChannel", [x], role="shuffle", shuffle_channel_param={"group": group})
            first = next(index for index, atom in enumerate(x.atoms) if atom.axis == "C")
            atoms = (*x.atoms[:first], *atoms_of([x.blob.channels], "C"), *x.atoms[first + 2 :])
            x = self.values[name] = replace(x, blob=shuffled.blob, atoms=atoms)
        return x

    def of_one_rank(self, op: Operator, values: list[Value]) -> list[Value]:
        """Caffe joins no vector with a map of one position."""
        if len({len(x.blob.dims) for x in values}) == 1:
            return values
        return [op.add("Flatten", [x], role="flat") if len(x.blob.dims) > 2 else x for x in values]

    def shadow_size(self, blob: Blob) -> tuple[int, int]:
        if blob not in self._measured:
            self._measured.append(blob)
        growth = _SHADOW_STEP * (self._measured.index(blob) + 1)
        return blob.size[0] + growth, blob.size[1] + growth

    def shadow(self, name: str) -> Any:
        """None if it cannot be told."""
        return self._shadows.get(name, self.constants[name])

    def map_that_sizes(self, shadow_size: Sequence[int], x: Value) -> Value | None:
        """The map whose size a constant was taken from."""
        found = (blob for blob in self._measured if self.shadow_size(blob) == tuple(shadow_size))
        return next((Value.of(blob, x.batch) for blob in found), None)

    def _fold_shadow(self, node: onnx.NodeProto, given: dict[str, Any], evaluator: ReferenceEvaluator) -> None:
        other = {name: self._shadows[name] for name in given if name in self._shadows}
        for name in given.keys() & self.values.keys() if node.op_type in OF_SHAPES else ():
            x = self.values[name]
            shape = np.array(given[name].shape)
            if axes := x.map_axes():
                shape[list(axes)] += np.subtract(self.shadow_size(x.blob), x.blob.size)
                other[name] = (
                    np.broadcast_to(np.float32(0), tuple(shape)) if 0 < shape.prod(dtype=float) < 2**48 else None
                )
        if other:
            results = [None] * len(node.output)
            if node.op_type in _ON_SIZES and all(value is not None for value in other.values()):
                with suppress(Exception):  # whatever NumPy makes of sizes that do not fit
                    results = evaluator.run(None, given | other)
            self._shadows.update(zip(node.output, results))

    def map_of_size(self, size: Sequence[int], x: Value) -> Value | None:
        """The latest map of this size; for the image's size, the image."""
        maps = [top for node in self.nodes for top in node.tops if is_map(top) and top.size == tuple(size)]
        if not maps:
            return None
        return Value.of(maps[0] if not self._makers[maps[0]].bottoms else maps[-1], x.batch)

    def output_shapes(self, node: onnx.NodeProto) -> list[tuple[int, ...]] | None:
        """By ONNX's own rules."""
        types: dict[str, onnx.TypeProto] = {}
        data: dict[str, onnx.TensorProto] = {}
        for name in filter(None, node.input):
            if name in self.values:
                types[name] = helper.make_tensor_type_proto(onnx.TensorProto.FLOAT, self.values[name].padded_shape())
            elif name in self.constants:
                array = self.constants[name]
                types[name] = helper.make_tensor_type_proto(helper.np_dtype_to_tensor_dtype(array.dtype), array.shape)
                data |= {name: numpy_helper.from_array(array, name)} if array.size <= _SMALL else {}
        try:
            schema = onnx.defs.get_schema(node.op_type, self.opset)
            found = onnx.shape_inference.infer_node_outputs(
                schema, node, types, data, opset_imports=self.model.opset_import
            )
            tensors = [found[name].tensor_type for name in node.output if name]
        except Exception:  # onnx raises its C++ errors under many names
            return None
        if all(x.HasField("shape") and all(dim.HasField("dim_value") for dim in x.shape.dim) for x in tensors):
            return [tuple(dim.dim_value for dim in x.shape.dim) for x in tensors]
        return None

    def _fold(self, node: onnx.NodeProto) -> None:
        given = {name: self.constants[name] for name in node.input if name in self.constants}
        for name in set(node.input) & self.values.keys():  # only its shape or its type is read
            given[name] = np.broadcast_to(np.float32(0), self.values[name].padded_shape())
        shapes = self.output_shapes(node)
        self._constant_bytes += 4 * sum(map(math.prod, shapes or ())) * (node.op_type not in _SAME_NUMBERS)
        if self._constant_bytes > MAX_BYTES:
            raise EcaffeError(f"{self.source}: its constants pass the limit of 2 GB at node '{as_text(node.name)}'.")
        if node.op_type in _NEVER_FOLDED or (shapes is None and node.op_type not in ("Constant", "Equal", "NonZero")):
            raise Unsupported("it cannot be computed from the file's constants")
        graph = helper.make_graph(
            [node],
            "node",
            *([helper.make_empty_tensor_value_info(name) for name in names] for names in (given, node.output)),
        )
        try:
            evaluator = ReferenceEvaluator(graph, opsets=self.opsets)
            results = evaluator.run(None, given)
        except Exception as error:  # whatever NumPy makes of a bad graph
            raise Unsupported(f"it cannot be computed from the file's constants ({type(error).__name__})") from None
        self.constants.update(zip(node.output, map(np.asarray, results)))
        self._fold_shadow(node, given, evaluator)
        if node.op_type in _SAME_NUMBERS and node.input[0] in self.origins:
            self.origins[node.output[0]] = self.origins[node.input[0]]

    def is_foldable(self, node: onnx.NodeProto) -> bool:
        computed = node.input[:1] if node.op_type == "CastLike" else node.input
        return node.op_type in OF_SHAPES or all(name in self.constants for name in computed if name)

    def _read(self, node: onnx.NodeProto) -> None:
        if node.domain not in ("", "ai.onnx") or node.op_type not in READERS:
            raise Unsupported("there is no layer for this operator")
        count = len(self.nodes)
        try:
            made = READERS[node.op_type](Operator(self, node))
        except (ValueError, TypeError, IndexError, KeyError, AttributeError, ArithmeticError) as error:
            raise Unsupported(f"its inputs or attributes are malformed ({type(error).__name__})") from None
        made = made if isinstance(made, list) else [made]
        if any(self.uses[name] for name in node.output[len(made) :]):
            raise Unsupported("its second output is used")
        self.values.update(zip(node.output, made))
        last = self.nodes[-1]
        if (
            len(self.nodes) > count
            and last.type in ("Convolution", "EConv", "InnerProduct", "Scale")
            and len(self.weights.get(last.name, ())) == 1
        ):
            self._takes_bias[node.output[0]] = last

    def visit(self, node: onnx.NodeProto) -> None:
        """After a refusal it goes on with a stand-in where the shape is known, so that one message has them all."""
        is_lost = any(name and name not in self.values and name not in self.constants for name in node.input)
        try:
            if not is_lost:
                (self._fold if self.is_foldable(node) else self._read)(node)
            elif not self.refusals:
                raise Unsupported("no node before it makes one of its inputs")
            elif node.op_type not in (*READERS, *OF_SHAPES, "ConstantOfShape"):
                raise Unsupported("there is no layer for this operator")
        except Unsupported as cause:
            name = as_text(node.name) or as_text(next(iter(node.output), ""))
            self.refusals.append(f"node '{name}' ({as_text(node.op_type)}): {cause}")
            for name, shape in zip(node.output, () if is_lost else self.output_shapes(node) or ()):
                if len(shape) > 1 and min(shape) > 0 and shape[0] == self.batch and len(shape) <= 4:
                    self.values[name] = self.add_input(self.fresh("refused"), shape)
