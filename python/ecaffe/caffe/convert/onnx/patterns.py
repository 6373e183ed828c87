"""Finds the functions that exporters spell out in several nodes, and puts one node in their place."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import onnx
import scipy.special
from onnx import helper

from ecaffe.caffe.convert.onnx.reader import Operator, Reader

Nodes = Mapping[str, onnx.NodeProto]  # by their outputs
_PROBE = np.concatenate([np.linspace(-9, 9, 361), [-1e3, 1e3]])
_LONGEST = 10  # nodes in one function


def _hard_sigmoid(x: Any, alpha: float = 1 / 6, beta: float = 0.5) -> Any:
    return np.clip(alpha * x + beta, 0, 1)


# What a chain may compute, as the operator that stands for it. There are many ways to spell each, so they are
# told by their values.
_FUNCTIONS: list[tuple[str, dict[str, Any], Callable[[Any], Any]]] = [
    ("Swish", {}, lambda x: x * scipy.special.expit(x)),
    ("HardSwish", {}, lambda x: x * _hard_sigmoid(x)),
    ("HardSigmoid", {"alpha": 1 / 6, "beta": 0.5}, _hard_sigmoid),
    ("HardSigmoid", {"alpha": 0.2, "beta": 0.5}, lambda x: _hard_sigmoid(x, 0.2)),
    ("Gelu", {}, lambda x: x * scipy.special.ndtr(x)),
    ("Gelu", {"approximate": "tanh"}, lambda x: x / 2 * (1 + np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3)))),
    ("Clip", {"min": 0.0, "max": 6.0}, lambda x: np.clip(x, 0, 6)),
]
_STEPS: dict[str, Callable[..., Any]] = {
    "Add": lambda op, a, b: a + b,
    "Clip": lambda op, x, low=None, high=None: np.clip(x, op.get("min", low), op.get("max", high)),
    "Div": lambda op, a, b: a / b,
    "Erf": lambda op, x: scipy.special.erf(x),
    "HardSigmoid": lambda op, x: _hard_sigmoid(x, op.get("alpha", 0.2), op.get("beta", 0.5)),
    "Max": lambda op, a, b: np.maximum(a, b),
    "Min": lambda op, a, b: np.minimum(a, b),
    "Mul": lambda op, a, b: a * b,
    "Pow": lambda op, a, b: a**b,
    "Relu": lambda op, x: np.maximum(x, 0),
    "Sigmoid": lambda op, x: scipy.special.expit(x),
    "Sub": lambda op, a, b: a - b,
    "Tanh": lambda op, x: np.tanh(x),
}


def _chain(reader: Reader, node: onnx.NodeProto, makers: Nodes) -> list[onnx.NodeProto]:
    """The node and the pointwise ones that lead to it, the nearest first."""
    chain = [node]
    for member in chain:
        for maker in (makers[name] for name in member.input if name in makers and name not in reader.constants):
            if maker.op_type in _STEPS and len(chain) < _LONGEST and not any(maker is x for x in chain):
                chain.append(maker)
    return chain


def _values(reader: Reader, name: str, source: str, chain: Nodes, depth: int = 0) -> Any:
    if name == source:
        return _PROBE
    if not name:
        return None
    if name in reader.constants:
        return float(reader.constants[name].item())
    if depth > _LONGEST:
        raise ValueError
    inputs = [_values(reader, other, source, chain, depth + 1) for other in chain[name].input]
    return _STEPS[chain[name].op_type](Operator(reader, chain[name]), *inputs)


def _renamed(node: onnx.NodeProto, kind: str, inputs: Sequence[str], **attributes: Any) -> onnx.NodeProto:
    made = helper.make_node(kind, [], [], **attributes)
    made.MergeFrom(onnx.NodeProto(input=inputs, output=node.output, name=node.name, metadata_props=node.metadata_props))
    return made


def _activation(reader: Reader, node: onnx.NodeProto, makers: Nodes) -> onnx.NodeProto | None:
    chain = _chain(reader, node, makers)
    by_output = {member.output[0]: member for member in chain}
    for source in dict.fromkeys(
        name for member in chain[:0:-1] for name in member.input if name not in reader.constants
    ):
        try:
            with np.errstate(all="ignore"):
                values = _values(reader, node.output[0], source, by_output)
        except (KeyError, ValueError, TypeError, ArithmeticError):  # it depends on more than this source and numbers
            continue
        for kind, attributes, function in _FUNCTIONS:
            if np.allclose(values, function(_PROBE), 1e-5, 1e-5):
                return _renamed(node, kind, [source], **attributes)
    return None


def _layer_norm(reader: Reader, node: onnx.NodeProto, makers: Nodes) -> onnx.NodeProto | None:
    """(x - mean(x)) / sqrt(mean((x - mean(x))^2) + eps). The check against ONNX Runtime is the last word."""

    def made_by(kinds: str, name: str) -> onnx.NodeProto:
        if makers[name].op_type not in kinds.split():
            raise KeyError(name)
        return makers[name]

    try:
        centred = made_by("Sub", node.input[0])
        mean = made_by("ReduceMean", centred.input[1])
        shifted = made_by("Add", made_by("Sqrt", node.input[1]).input[0])
        variance, eps = sorted(shifted.input, key=reader.constants.__contains__)
        square = made_by("Mul Pow", made_by("ReduceMean", variance).input[0])
        if made_by("Sub", square.input[0]).input != centred.input or mean.input[0] != centred.input[0]:
            return None
    except (KeyError, IndexError, ValueError):
        return None
    axes = {"axes": found} if (found := Operator(reader, mean).get("axes")) else {}
    return _renamed(node, "SpelledOutLayerNorm", [centred.input[0], eps, *mean.input[1:]], **axes)


def _along_new_axis(reader: Reader, node: onnx.NodeProto) -> bool:
    stated = [reader.constants.get(name) for name in node.input[1:]] or [Operator(reader, node).get("axes")]
    return np.array(stated[0]).ravel().tolist() == [0]


def _sum_of_stack(reader: Reader, node: onnx.NodeProto, makers: Nodes) -> onnx.NodeProto | None:
    """torch.stack(maps).sum(0), with which smp's FPN merges its levels."""
    stack = makers.get(node.input[0]) if node.input else None
    if not stack or stack.op_type != "Concat" or Operator(reader, stack).get("axis") != 0:
        return None
    parts = [makers[name] for name in stack.input if name in makers and makers[name].op_type == "Unsqueeze"]
    is_stack = len(parts) == len(stack.input) and all(x.input and _along_new_axis(reader, x) for x in (node, *parts))
    if not is_stack or Operator(reader, node).get("keepdims", 1):
        return None
    return _renamed(node, "Sum", [part.input[0] for part in parts])


def fused(reader: Reader, nodes: Sequence[onnx.NodeProto]) -> list[onnx.NodeProto]:
    """The nodes with the last of each pattern replaced. What else it had is then of no use, unless others read it."""
    makers = {name: node for node in nodes for name in node.output}
    result = []
    for node in nodes:
        found = _layer_norm(reader, node, makers) if node.op_type == "Div" else None
        if node.op_type == "ReduceSum":
            found = _sum_of_stack(reader, node, makers)
        if found is None and node.op_type in ("Clip", "Div", "Min", "Mul") and node.output:
            found = _activation(reader, node, makers)
        result.append(found or node)
    return result
