"""Holds an import against ONNX Runtime: at its own size, and at others to find those that it holds for."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

import caffe
import numpy as np
import onnx
from onnx import helper

from ecaffe import onnx_runtime
from ecaffe.arrays import Array
from ecaffe.caffe.convert.onnx.reader import Reader, as_text
from ecaffe.caffe.convert.onnx.values import Value
from ecaffe.caffe.runtime import network
from ecaffe.caffe.runtime.weights import require_finite
from ecaffe.caffe.verify import agreement
from ecaffe.equivalence import TOLERANCE
from ecaffe.errors import CheckFailed, EcaffeError, listing
from ecaffe.geometry import Size, Sizes, size_text

_AT_OTHER_SIZES = 10 * TOLERANCE  # rounding has passed once already, and a wrong meaning is off by far more

Tensors = Mapping[str, Value]
Reference = Callable[[dict[str, Array]], list[Array]]  # the model's own outputs; it raises if it refuses the input


def needed(nodes: Sequence[onnx.NodeProto], outputs: Sequence[str]) -> list[onnx.NodeProto]:
    wanted = set(outputs)
    kept = []
    for node in reversed(nodes):
        if wanted.intersection(node.output):
            kept.append(node)
            wanted.update(filter(None, node.input))
    return kept[::-1]


def _by_onnx_runtime(reader: Reader, ports: Tensors, wanted: Sequence[str]) -> Reference:
    """With the shapes left open, so that it runs at any size that its operators take."""
    model = reader.model
    nodes = needed(model.graph.node, wanted)
    inputs = [
        helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [None] * len(x.shape)) for name, x in ports.items()
    ]
    used = {name for node in nodes for name in node.input}
    initializers = [tensor for tensor in model.graph.initializer if tensor.name in used]
    cut = helper.make_graph(nodes, "cut", inputs, list(map(helper.make_empty_tensor_value_info, wanted)), initializers)
    made = helper.make_model(cut, opset_imports=model.opset_import, ir_version=min(max(model.ir_version, 4), 10))
    session = onnx_runtime.session(made.SerializeToString(), caffe.threads())
    return lambda given: list(session.run(None, given))


def _in_blob_order(x: Value, values: Array) -> Array | None:
    """At any size, for a tensor that is laid out as its blob is, or with its channels last."""
    values = np.asarray(values, np.float32)
    return values if x.is_in_blob_order else values.transpose(0, 3, 1, 2) if x.map_axes() else None


class CrossCheck:
    """Before the layers are tidied, while each of the file's tensors has a blob of its own."""

    def __init__(self, reader: Reader, ports: Tensors, outputs: Tensors) -> None:
        self._reader = reader
        self._ports = ports
        self._outputs = outputs
        self._nodes = network.predicting(reader.nodes)
        self._ours = network.Network(self._nodes, reader.weights, reader.batch)
        held = {
            name: x for name, x in reader.values.items() if not any(x.pads) and name not in (*ports, *reader.superseded)
        }
        self._named = {x.blob: (name, x) for name, x in reversed(held.items())}
        probes = (self._named[blob] for blob in agreement.magnified(self._nodes) if blob in self._named)
        self._wanted = dict(probes) | dict(outputs)
        self._reference = self._running(self._wanted)
        self._rng = np.random.default_rng(0)
        self._is_positive = False  # its noise

    def _noise(self, shape: Sequence[int]) -> Array:
        draw = self._rng.random if self._is_positive else self._rng.standard_normal
        return draw(shape, np.float32)

    def _cannot_run(self, error: Exception) -> EcaffeError:
        return EcaffeError(
            f"{self._reader.source}: ONNX Runtime cannot run it, so the import cannot be checked: "
            f"{as_text(str(error))}\nIs --size one that the model takes?"
        )

    def _running(self, wanted: Tensors) -> Reference:
        try:
            return _by_onnx_runtime(self._reader, self._ports, list(wanted))
        except Exception as error:  # ONNX Runtime's errors have no common class
            raise self._cannot_run(error) from None

    def _gap(self, wanted: Tensors, reference: Reference, inputs: dict[str, Array]) -> agreement.Gap:
        try:
            results = reference(inputs)
        except Exception as error:
            raise self._cannot_run(error) from None
        theirs = {}
        for (name, x), values in zip(wanted.items(), results):
            if np.shape(values) != x.shape:
                raise self._failure(name, f"gives {size_text(x.shape)}, and ONNX Runtime {size_text(np.shape(values))}")
            theirs[x.blob] = x.as_blob(values.astype(np.float32))
        return agreement.widest_gap(
            self._ours, {x.blob.name: x.as_blob(inputs[n]) for n, x in self._ports.items()}, theirs
        )

    def _failure(self, tensor: str, fault: str) -> CheckFailed:
        maker = next((node for node in self._reader.model.graph.node if tensor in node.output), None)
        named = (
            f"node '{as_text(maker.name or tensor)}' ({as_text(maker.op_type)})" if maker else f"'{as_text(tensor)}'"
        )
        return CheckFailed(
            f"{self._reader.source}: our form of {named} {fault}. Nothing was written. If it belongs to a head, cut "
            "the graph before it with --output NAME."
        )

    def at_own_size(self) -> str:
        """Returns a note. A deep net may magnify rounding, so if its outputs differ, each layer is judged alone."""
        require_finite(self._reader.weights, self._reader.source)
        # A net for pixels from 0 up may take their root or their logarithm.
        for is_positive in (False, True):
            self._is_positive = is_positive
            inputs = {name: self._noise(x.shape) for name, x in self._ports.items()}
            gap = self._gap(self._wanted, self._reference, inputs)
            if math.isfinite(gap.error):
                break
        if gap.error <= TOLERANCE:
            return f"The net gives ONNX Runtime's outputs, to {gap.error:.1e} of their range."
        self._wanted = dict(self._named.values()) | dict(self._outputs)
        self._reference = self._running(self._wanted)
        of_layers = self._gap(self._wanted, self._reference, inputs)
        if of_layers.error <= TOLERANCE:
            return (
                f"Each layer gives ONNX Runtime's result, to {of_layers.error:.1e} of its range. The net magnifies "
                f"that rounding: on noise its outputs differ by {gap.error:.1e}."
            )
        tensor = next((name for name, x in self._wanted.items() if x.blob.name == of_layers.blob), of_layers.blob)
        if math.isinf(of_layers.error):
            raise self._failure(tensor, "or ONNX Runtime's gives NaN or infinity on noise, so they cannot be compared")
        raise self._failure(tensor, f"differs from ONNX Runtime's by {of_layers.error:.2g} of its range")

    def _holds_at(self, size: Size, batch: int, other: Reference | None) -> bool | None:
        """None if either side refuses the size."""
        own = self._size()
        fed = {}
        inputs = {}
        for name, x in self._ports.items():
            dims = (*x.blob.dims[1:2], *size) if x.blob.axes and x.blob.size == own else x.blob.dims[1:]
            fed[x.blob.name] = values = self._noise((batch, *dims))
            inputs[name] = np.ascontiguousarray(values.transpose(0, 2, 3, 1)) if x.map_axes() == (1, 2) else values
        wanted = self._outputs if other else self._wanted
        try:
            results = (other or self._reference)(inputs)
        except Exception:  # a model refuses a size in many ways
            return None
        converted = {x.blob: _in_blob_order(x, values) for x, values in zip(wanted.values(), results)}
        theirs = {blob: values for blob, values in converted.items() if values is not None}
        with suppress(EcaffeError):
            gap = agreement.widest_gap(self._ours, fed, theirs)
            return gap.error <= _AT_OTHER_SIZES if converted.keys() == theirs.keys() else None
        self._ours = network.Network(self._nodes, self._reader.weights, self._reader.batch)
        return None

    def _size(self) -> Size:
        return next((x.blob.size for x in self._ports.values() if x.blob.axes), (0, 0))

    def at_other_sizes(self, notes: list[str], other: Reference | None = None) -> Sizes | None:
        """The sizes that it holds for, if not all. `other` is the model that the file was made from."""
        reader = self._reader
        (height, width) = self._size()
        if reader.has_free_batch and self._holds_at((height, width), 2, None) is False:
            raise EcaffeError(f"{reader.source}: it mixes the images of a batch. Export it with a batch of 1.")
        if not height:
            return None
        if reader.guesses and not other:
            notes.append(
                f"The file is for {size_text((height, width))} alone, and was checked at that size. At others, "
                f"{listing(reader.guesses, '; ', 3)}. That is a guess: export it with free axes to have it checked."
            )
            return None
        axes = [top.axes for node in self._nodes for top in node.tops if top.axes]
        rows, cols = (math.lcm(*(pair[axis].period for pair in axes)) for axis in (0, 1))
        # One more than whole strides is odd at every level; the others mix odd and even levels.
        odd = [(-(-height // rows) * rows + rows + 1 | 1, width + 2 * cols + 6), (height + rows + 12, width + 37 | 1)]
        verdicts = {size: self._holds_at(size, reader.batch, other) for size in odd}
        if not all(verdicts.values()):
            whole = height + max(rows, 2), width + 2 * max(cols, 2)
            verdicts[whole] = self._holds_at(whole, reader.batch, other)
        wrong = [size for size, holds in verdicts.items() if holds is False]
        if right := [size_text(size) for size, holds in verdicts.items() if holds]:
            notes.append(f"It was also checked at {' and '.join(right)}.")
        elif not wrong:
            notes.append("No other size could be checked, as the model or the net takes none that was tried.")
        if not wrong:
            return None
        period = (max(rows, 2), max(cols, 2)) if verdicts[whole] else (0, 0)
        sizes = Sizes((height, width), period, "the model that it was imported from does something else at other sizes")
        notes.append(
            f"At {size_text(wrong[0])} it differs, so the net takes images of {sizes.text()}. --size gives others."
        )
        return sizes
