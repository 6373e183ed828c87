"""What ecaffe.load returns, and what every verb that predicts runs on."""

import threading
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from PIL import Image

from ecaffe import images
from ecaffe.arrays import PRECISIONS, Array
from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.runtime import devices, memory, network
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.planned import PlannedNet
from ecaffe.caffe.runtime.weights import fit, preprocessing_for, require_finite
from ecaffe.errors import EcaffeError, needing_extra
from ecaffe.files import AnyPath
from ecaffe.geometry import Blob, Size, size_text

Reduced = tuple[Callable[..., "Predictor"], tuple[object, ...]]  # how pickle makes a predictor again


def in_bfloat16(
    nodes: list[Node],
    nodes_for: Callable[[Sequence[Array]], list[Node]],
    weights: Mapping[str, list[Array]],
    budget: int | None = None,
) -> Callable[[Sequence[Array]], list[Array]]:
    """AVX-512 BF16 only doubles a product's speed, which Winograd does too. AMX is far past both."""
    if not devices.has_amx():
        return PlannedNet(nodes, weights, list(network.outputs_of(nodes)), budget, bfloat16=True).run
    with needing_extra("bfloat16", "bfloat16 on a processor with AMX"):
        from ecaffe.caffe.inference.reduced import ReducedNet
    return ReducedNet(nodes_for, weights, "bf16").run


class Runner:
    """Runs `nodes`, the first of the layers with which `net` predicts, at any size that they take."""

    def __init__(
        self, net: NetFile, nodes: list[Node], weights: Weights, precision: str = "float32", budget: int | None = None
    ) -> None:
        if precision not in PRECISIONS:
            raise EcaffeError(f"The precision is {precision!r}. Give one of: {', '.join(PRECISIONS)}.")
        fitted = fit(nodes, weights, advice="Give the weights that were trained for this net.")
        require_finite(fitted.layers, weights.source)
        self.net = net
        self.nodes = nodes
        self.notes = fitted.notes
        self.inputs = network.inputs_of(nodes)
        self.outputs = list(network.outputs_of(nodes))
        self.precision, notes = devices.usable_precision(precision)
        self.notes += notes
        self.preprocessing, notes = preprocessing_for(weights, net.records.get("preprocessing"), net.source)
        self.notes += notes
        self._sizes = net.sizes
        self._device = devices.current()
        self._most_values = 0  # of an input that is known to fit
        self._run: Callable[[Sequence[Array]], list[Array]]
        if self.precision == "float32" or self._device != "cpu":
            self._run = PlannedNet(nodes, fitted.layers, self.outputs, budget).run
        else:
            self._run = in_bfloat16(nodes, self.nodes_for, fitted.layers, budget)

    def nodes_for(self, inputs: Sequence[Array]) -> list[Node]:
        maps = [values for blob, values in zip(self.inputs, inputs) if blob.axes and values.ndim == 4]
        if not maps:
            return self.nodes
        size: Size = maps[0].shape[2], maps[0].shape[3]
        channels = {blob.name: blob.channels for blob in self.inputs if blob.axes}
        return network.predicting(graph.resolve(self.net, size, channels).nodes)[: len(self.nodes)]

    def run(self, *inputs: Array, advice: str = "Use a smaller image or batch.") -> dict[Blob, Array]:
        """The outputs may share large buffers: copy what is kept."""
        for values in inputs if self._sizes else ():
            if self._sizes and values.ndim == 4 and not self._sizes.allow(values.shape[2:]):
                raise EcaffeError(f"{self.net.source}: {self._sizes.refusal(values.shape[2:])}")
        devices.enter(self._device)
        if len(inputs) == 1 and inputs[0].size > self._most_values:
            what = f"an image of {size_text(inputs[0].shape[2:])}"
            memory.require_to_predict(self.nodes_for(inputs), what, advice, len(inputs[0]))
            self._most_values = inputs[0].size
        with devices.rounding_to(self.precision):
            return dict(zip(self.outputs, self._run(inputs)))


class Predictor:
    """A net that is planned once, for any number of images of any size.

    Threads may share it, and then take turns. It can be pickled, with its weights.
    `precision` is the one in use, and `notes` holds what its user should know.
    """

    def __init__(self, runner: Runner, recipe: Callable[[], Reduced]) -> None:
        self._runner = runner
        self._recipe = recipe
        self._turn = threading.Lock()
        self._reading = images.PixelScale.of(runner.net)
        self._preprocess = runner.preprocessing
        self.precision = runner.precision
        self.notes = runner.notes

    def __reduce__(self) -> Reduced:
        return self._recipe()

    def __call__(self, image: AnyPath | images.ImageArray | Image.Image) -> dict[str, Array]:
        """Each output for one image at its own size: a file, a PIL image, or a height x width x RGB array."""
        inputs = self._runner.inputs
        if len(inputs) != 1 or not inputs[0].axes:
            raise EcaffeError(
                f"{self._runner.net.source}: the net takes more than one image. Feed it through ecaffe.load(...).run."
            )
        batch = self._preprocess(images.given(image, self._reading), inputs[0].channels)
        return {name: values[0] if values.ndim else values for name, values in self.run(batch).items()}

    def run(self, batch: Array | Mapping[str, Array]) -> dict[str, Array]:
        """Each output for an N x C x H x W array that is already preprocessed; or for several, by input."""
        inputs = self._runner.inputs
        given = batch if isinstance(batch, Mapping) else {inputs[0].name: batch} if inputs else {}
        if set(given) != {blob.name for blob in inputs}:
            names = ", ".join(repr(blob.name) for blob in inputs)
            raise EcaffeError(f"{self._runner.net.source}: the net's inputs are {names}. Give a dict with just those.")
        checked = [self._checked(blob, given[blob.name]) for blob in inputs]
        with self._turn:
            return {blob.name: values.copy() for blob, values in self._runner.run(*checked).items()}

    def _checked(self, blob: Blob, given: object) -> Array:
        try:
            values = np.asarray(given, np.float32)
        except (TypeError, ValueError):
            raise EcaffeError(f"The batch for '{blob.name}' is no array of numbers. Give a NumPy array.") from None
        if not blob.dims:
            return values
        if values.size == 0 or values.ndim != len(blob.dims) or values.shape[1:2] != blob.dims[1:2]:
            wanted = " x ".join(map(str, ["N", *blob.dims[1:2], *("HW" if len(blob.dims) == 4 else blob.dims[2:])]))
            raise EcaffeError(
                f"{self._runner.net.source}: '{blob.name}' takes a batch of {wanted}, "
                f"not {size_text(values.shape) or 'one number'}. For one image, call the predictor itself."
            )
        return values
