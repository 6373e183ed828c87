"""The verbs that work on a net's files: import, inspect, densify, verify, dpoa, forward and export."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from ecaffe import files
from ecaffe.errors import EcaffeError, needing_extra, verb
from ecaffe.files import AnyPath
from ecaffe.graph import densify as densifier
from ecaffe.graph import graph, prototxt
from ecaffe.graph.geometry import Blob, Size
from ecaffe.graph.rules.upsampling import is_fixed_bilinear
from ecaffe.graph.shapes import Node
from ecaffe.interop import checkpoints
from ecaffe.runtime import caffemodel, network, pictures, seeding
from ecaffe.runtime import verify as verifier
from ecaffe.runtime.caffemodel import Array, Weights
from ecaffe.runtime.weights import fit, picture_channels, to_dense


@dataclass
class Written:
    """The files that a verb wrote, and what its user should know."""

    net: Path | None = None
    weights: Path | None = None
    notes: list[str] = field(default_factory=list)
    outputs: dict[str, list[int]] = field(default_factory=dict)  # the net's, with their shapes


@dataclass
class LayerFacts:
    """Pairs are for rows and columns; they are empty where a layer's top is no map of the picture."""

    name: str
    type: str
    shape: list[int] | None
    stride: list[float]  # pixels from one cell to the next
    est: list[int]
    receptive_field: list[int]
    gflop: float
    bytes: int  # of its weights and of the blobs that it adds


@dataclass
class Inspection:
    size: Size
    layers: list[LayerFacts]
    notes: list[str]


def names(names: str | Collection[str]) -> list[str]:
    return [name.strip() for name in names.split(",") if name.strip()] if isinstance(names, str) else list(names)


def checked_size(size: Size | None) -> Size | None:
    if size is not None and (len(size) != 2 or min(size) < 1):
        raise EcaffeError(f"The size is {size}. Give a height and a width of 1 or more.")
    return size and (int(size[0]), int(size[1]))


def _stated_size(net: prototxt.NetFile) -> Size | None:
    """The --size that a dense net was made with."""
    size = net.records.get("input", {}).get("size")
    valid = isinstance(size, list) and len(size) == 2 and all(isinstance(n, int) for n in size)
    return checked_size((size[0], size[1])) if size and valid else None


def _all_nodes(net: prototxt.NetFile, size: Size | None, weights: Weights | None) -> list[Node]:
    """The layers of every phase and stage."""
    variants = graph.variants(net)
    channels = picture_channels(variants, weights)
    return [node for variant in variants for node in densifier.home_graph(variant, size, channels).whole().nodes]


@verb
def import_model(source: AnyPath, out: AnyPath) -> Written:
    """Convert a Hugging Face model or a safetensors file into out/deploy.prototxt and weights.caffemodel."""
    net, weights = checkpoints.load(str(source))
    fitted = fit(graph.resolve(net).nodes, weights)
    written = Written(Path(out, "deploy.prototxt"), Path(out, "weights.caffemodel"))
    caffemodel.write(Path(out, "weights.caffemodel"), fitted.layers.items())
    files.write(Path(out, "deploy.prototxt"), net.text())
    return written


def _plot(net: prototxt.NetFile, placed: graph.Graph, dense: AnyPath | None, out: AnyPath) -> list[str]:
    from ecaffe.interop import drawing  # Matplotlib is slow to load

    nets, notes = {Path(net.source).name: placed.nodes}, []
    if dense:
        nets[f"dense: {Path(dense).name}"] = graph.resolve(prototxt.read(dense), placed.size).nodes
    elif not any(node.type in ("EConv", "EPool") for node in placed.nodes):
        try:
            made = densifier.densify(net, densifier.Plan(output_stride=8, size=placed.size))[0]
            nets["dense, at output stride 8"] = graph.resolve(made, placed.size).nodes
        except EcaffeError as error:
            notes.append(f"The net is drawn alone: {error}")
    drawing.plot(nets, out)
    return notes


@verb
def inspect(
    net: AnyPath, *, size: Size | None = None, plot: AnyPath | None = None, dense: AnyPath | None = None
) -> Inspection:
    """Each layer's shape, stride, eST, receptive field, arithmetic and memory.

    `plot` (.png, .svg or .pdf) gets a drawing of the net beside `dense`, or else beside its dense form.
    """
    if dense and not plot:
        raise EcaffeError("--dense names the net to draw beside this one. Add --plot FILE.")
    files.refuse_overwriting([plot], [net, dense])
    described = prototxt.read(net)
    size = checked_size(size)
    placed = graph.resolve(described, size or _stated_size(described))
    notes = placed.notes
    if not (size or _stated_size(described) or placed.variant.declared_size):
        notes.append("The net states no input size; this is for {}x{}. Use --size for another.".format(*placed.size))
    if plot:
        notes += _plot(described, placed, dense, plot)
    layers = []
    for node in placed.nodes:
        top = node.tops[0] if node.tops else Blob("")
        added = [
            *(node.weights or ()),
            *(blob.dims for blob in node.tops if blob.version == 0 and blob.shape),
        ]
        layers.append(
            LayerFacts(
                node.name,
                node.type,
                None if top.shape is None else list(top.shape),
                [float(axis.step) for axis in top.axes],
                [window.est for window in node.windows],
                [axis.receptive_field for axis in top.axes],
                node.flop / 1e9,
                4 * sum(map(math.prod, added)),
            )
        )
    return Inspection(placed.size, layers, notes)


@verb
def densify(
    net: AnyPath,
    out: AnyPath,
    *,
    start: str | None = None,
    output_stride: int | None = None,
    only: str | Sequence[str] = (),
    size: Size | None = None,
    padding: Literal["exact", "same"] = "exact",
    head: Literal["average"] | None = None,
    pointwise: str | Collection[str] = (),
    weights: AnyPath | None = None,
    weights_out: AnyPath | None = None,
    new: str | Collection[str] = (),
) -> Written:
    """Write the equivalent dense net and, given `weights_out`, the original's `weights` in its shapes.

    One of `start` (the command's --from), `output_stride` and `only` says which strides go.
    """
    if padding not in ("exact", "same") or head not in (None, "average"):
        raise EcaffeError("padding is 'exact' or 'same', and head is 'average' or None.")
    if weights_out and not weights:
        raise EcaffeError("--weights-out needs the original's weights. Give them with --weights.")
    files.refuse_overwriting([out, weights_out], [net, weights])
    original = prototxt.read(net)
    size = checked_size(size) or _stated_size(original)
    plan = densifier.Plan(
        start, output_stride, names(only), size, padding == "same", head == "average", names(pointwise)
    )
    stored = caffemodel.read(weights) if weights else None
    channels = picture_channels(graph.variants(original), stored)
    dense, notes = densifier.densify(original, plan, channels)
    outputs = graph.resolve(dense, size, channels).outputs
    written = Written(Path(out), None, notes, {blob.name: list(blob.dims) for blob in outputs})
    if stored:
        nodes = _all_nodes(original, size, stored)
        fitted = fit(nodes, stored, names(new))
        converted = to_dense(nodes, _all_nodes(dense, size, stored), fitted, names(new))
        notes += fitted.notes
        if weights_out:
            caffemodel.write(weights_out, converted.layers.items())
            written.weights = Path(weights_out)
    files.write(out, dense.text())
    return written


@verb
def verify(
    net: AnyPath,
    dense: AnyPath,
    *,
    weights: AnyPath | None = None,
    image: AnyPath | pictures.Picture | None = None,
    size: Size | None = None,
    new: str | Collection[str] = (),
) -> verifier.Verification:
    """Run both nets with the original's `weights` (or seeded ones) on `image` (or noise), and compare.

    An image is a file or a height x width x RGB array; with `size` it is resized.
    """
    original, densified = prototxt.read(net), prototxt.read(dense)
    picture = None if image is None else pictures.given(image)
    size = checked_size(size) or (None if picture is None else (picture.shape[0], picture.shape[1]))
    stored = caffemodel.read(weights) if weights else None
    variant, dense_variant = graph.variants(original)[0], graph.variants(densified)[0]
    channels = picture_channels([variant], stored)
    home = densifier.home_graph(variant, _stated_size(densified) or size, channels).whole()
    dense_graph = graph.place(dense_variant, size or _stated_size(densified), channels)
    if dense_graph.stop and (fault := dense_graph.stop[0].fault):
        raise fault
    nodes, notes = network.predicting(home.nodes), home.notes
    if not nodes:
        raise EcaffeError(f"{net}: no layer works on a picture, so there is nothing to verify.")
    fitted = fit(nodes, stored, names(new)) if stored else seeding.seeded_weights(nodes)
    if stored and new:
        fitted.layers = seeding.seeded_weights(nodes).layers | fitted.layers
    rng, preprocess = np.random.default_rng(1), pictures.Preprocessing.of(original)

    def make_input(blob: Blob) -> Array:
        if picture is not None and blob.axes:
            return preprocess(pictures.resized(picture, blob.size), blob.channels)
        return rng.standard_normal(network.one_sample(blob), np.float32)

    report = verifier.verify(home, dense_graph, fitted, make_input, channels)
    report.notes[:0] = notes + fitted.notes
    return report


@verb
def dpoa(
    net: AnyPath,
    weights: AnyPath,
    out: AnyPath,
    *,
    original: AnyPath | None = None,
    size: Size | None = None,
    new: str | Collection[str] = (),
) -> Written:
    """Write the dense net's `weights` in the shapes of the original `net`.

    The dense net lacks the original's fixed upsamplers; they come from `original`, or are bilinear.
    """
    files.refuse_overwriting([out], [net, weights, original])
    described, stored = prototxt.read(net), caffemodel.read(weights)
    nodes = _all_nodes(described, checked_size(size), stored)
    lacking = [node for node in nodes if is_fixed_bilinear(node) and node.name not in stored.layers]
    replacements = tuple(f"{node.tops[0].name}_x" for node in lacking)  # as the densifier names them
    stored.layers = {name: arrays for name, arrays in stored.layers.items() if not name.startswith(replacements)}
    if original:
        stored.layers |= fit(lacking, caffemodel.read(original)).layers
    fitted = fit(nodes, stored, names(new))
    caffemodel.write(out, fitted.layers.items())
    notes = [node.note for node in nodes if node.note] + fitted.notes
    return Written(Path(net), Path(out), list(dict.fromkeys(notes)))


def _predicting(net: prototxt.NetFile, size: Size | None, channels: dict[str, int]) -> list[Node]:
    nodes = network.predicting(graph.resolve(net, size or _stated_size(net), channels).nodes)
    if not nodes:
        raise EcaffeError(f"{net.source}: no layer works on a picture. Give the deploy prototxt.")
    return nodes


@verb
def forward(net: AnyPath, weights: AnyPath, image: AnyPath | pictures.Picture) -> dict[str, Array]:
    """Each output of the net for one picture at its own size: a file, or a height x width x RGB array."""
    described, stored, picture = prototxt.read(net), caffemodel.read(weights), pictures.given(image)
    nodes = _predicting(
        described, (picture.shape[0], picture.shape[1]), picture_channels(graph.variants(described), stored)
    )
    runner, preprocess = network.Network.fitted(nodes, stored), pictures.Preprocessing.of(described)
    if len(runner.inputs) != 1 or not runner.inputs[0].axes:
        raise EcaffeError(f"{net}: the net takes more than one picture. Feed it through caffe.Net.")
    runner.run({blob.name: preprocess(picture, blob.channels) for blob in runner.inputs})
    return {blob.name: runner[blob.name][0].copy() for blob in network.outputs_of(nodes)}


@verb
def export(net: AnyPath, weights: AnyPath, out: AnyPath, *, size: Size | None = None) -> Written:
    """Write NAME.onnx, checked with ONNX Runtime at `size` and at another; or, for an imported model,
    NAME.safetensors under its original names."""
    kind = Path(out).suffix.lower()
    if kind not in (".onnx", ".safetensors"):
        raise EcaffeError(f"{out}: cannot tell the format. End the name in .onnx or .safetensors.")
    files.refuse_overwriting([out], [net, weights])
    described, stored = prototxt.read(net), caffemodel.read(weights)
    channels = picture_channels(graph.variants(described), stored)
    nodes = _predicting(described, checked_size(size), channels)
    fitted = fit(nodes, stored, advice="Give this net's weights.")
    if kind == ".safetensors":
        return Written(None, Path(out), fitted.notes + checkpoints.save(described, fitted.layers, out))
    with needing_extra("export", "Writing ONNX"):
        from ecaffe.interop import onnx_export
    return Written(Path(out), None, fitted.notes + onnx_export.write(described, nodes, fitted.layers, channels, out))
