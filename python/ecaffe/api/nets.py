"""The verbs that work on a net's files: densify, verify and dpoa."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from ecaffe import files, images
from ecaffe.api.arguments import Written, checked_size, names
from ecaffe.api.net_arguments import stated_size
from ecaffe.arrays import Array
from ecaffe.caffe.convert.pretrained import read_weights
from ecaffe.caffe.graph import densify as densifier
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.layers.upsampling import is_fixed_bilinear
from ecaffe.caffe.graph.node import Node, upsamples
from ecaffe.caffe.runtime import caffemodel, memory, network, seeding
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import fit, image_channels, preprocessing_for, to_dense
from ecaffe.caffe.training.dense_recipes import without_second_head
from ecaffe.caffe.verify import verifier, whole_nets
from ecaffe.errors import EcaffeError, verb
from ecaffe.files import AnyPath
from ecaffe.geometry import Blob, Size


def _all_nodes(net: prototxt.NetFile, size: Size | None, weights: Weights | None) -> list[Node]:
    """The layers of every phase and stage."""
    variants = graph.variants(net)
    channels = image_channels(variants, weights)
    return [node for variant in variants for node in densifier.home_graph(variant, size, channels).whole().nodes]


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
    size = checked_size(size) or stated_size(original)
    plan = densifier.Densification(
        start, output_stride, names(only), size, padding == "same", head == "average", names(pointwise)
    )
    stored = read_weights(weights) if weights else None
    channels = image_channels(graph.variants(original), stored)
    dense, notes = densifier.densify(original, plan, channels)
    dense.records["densified"] = whole_nets.record_of(plan)
    outputs = graph.resolve(dense, size, channels).outputs
    written = Written(Path(out), None, notes, {blob.name: list(blob.dims) for blob in outputs})
    if stored:
        nodes = _all_nodes(original, size, stored)
        fitted = fit(nodes, stored, names(new))
        converted = to_dense(nodes, _all_nodes(dense, size, stored), fitted, names(new))
        notes += fitted.notes
        if weights_out:
            caffemodel.write(weights_out, converted.layers.items(), stored.preprocessing_to_carry)
            written.weights = Path(weights_out)
    files.write(out, dense.text())
    return written


@verb
def verify(
    net: AnyPath,
    dense: AnyPath,
    *,
    weights: AnyPath | None = None,
    dense_weights: AnyPath | None = None,
    image: AnyPath | images.ImageArray | None = None,
    size: Size | None = None,
    new: str | Collection[str] = (),
    predictor: bool = False,
) -> verifier.Verification:
    """Run both nets with the original's `weights` (or seeded ones) on `image` (or noise), and compare.

    An image is a file or a height x width x RGB array; with `size` it is resized. With `predictor`, what
    `load` makes of the dense net is held against the plain dense net too. With `dense_weights`, the dense net runs
    on those.
    """
    if dense_weights and not weights:
        raise EcaffeError("--dense-weights are held against the original's. Give those with --weights.")
    original, densified = prototxt.read(net), prototxt.read(dense)
    has_extra_head = "second_head" in densified.records and "second_head" not in original.records
    if has_extra_head:
        densified = without_second_head(densified)
    pixels = None if image is None else images.given(image, images.PixelScale.of(original))
    size = checked_size(size) or (None if pixels is None else (pixels.shape[0], pixels.shape[1]))
    stored = read_weights(weights) if weights else None
    variant, dense_variant = graph.variants(original)[0], graph.variants(densified)[0]
    channels = image_channels([variant], stored)
    home = densifier.home_graph(variant, stated_size(densified) or size, channels).whole()
    dense_graph = graph.place(dense_variant, size or stated_size(densified), channels)
    if dense_graph.stop and isinstance(dense_graph.stop[1], graph.WrongSize):
        raise dense_graph.stop[1]
    if dense_graph.stop and (fault := dense_graph.stop[0].fault):
        raise fault
    nodes, notes = network.predicting(home.nodes), home.notes
    if not nodes:
        raise EcaffeError(f"{net}: no layer works on an image, so there is nothing to verify.")
    fitted = fit(nodes, stored, names(new)) if stored else seeding.seeded_weights(nodes)
    if stored and new:
        fitted.layers = seeding.seeded_weights(nodes).layers | fitted.layers
    rng = np.random.default_rng(1)
    preprocess = preprocessing_for(stored or Weights(), original.records.get("preprocessing"), original.source)[0]

    def make_input(blob: Blob) -> Array:
        if pixels is not None and blob.axes:
            return preprocess(images.resized(pixels, blob.size), blob.channels)
        return rng.standard_normal(memory.one_sample(blob), np.float32)

    own = caffemodel.read(dense_weights) if dense_weights else None
    report = verifier.verify(home, dense_graph, fitted, make_input, channels, own)
    if report:
        report.difference = whole_nets.other_preparation(original, densified)
    if report:
        whole_nets.check_every_cell(report, (original, densified), home, fitted, own, make_input, channels)
    if predictor and report:
        whole_nets.check_predictor(report, home, dense_graph, fitted, own, make_input)
    report.notes[:0] = notes + fitted.notes
    if has_extra_head:
        report.notes.append("The dense net's second head has no counterpart in the original, and is left out.")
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
    described, stored = prototxt.read(net), read_weights(weights)
    nodes = _all_nodes(described, checked_size(size), stored)
    lacking = [node for node in nodes if is_fixed_bilinear(node) and node.name not in stored.layers]
    resizing = [node for node in nodes if upsamples(node.type) and not node.weights]
    replacements = tuple(f"{node.tops[0].name}_x" for node in lacking + resizing)  # as the densifier names them
    stored.layers = {name: arrays for name, arrays in stored.layers.items() if not name.startswith(replacements)}
    if original:
        stored.layers |= fit(lacking, read_weights(original)).layers
    fitted = fit(nodes, stored, names(new))
    notes = [node.note for node in nodes if node.note] + fitted.notes
    own, differs = preprocessing_for(stored, described.records.get("preprocessing"), described.source)
    if differs:
        notes.append(
            f"These weights take {own.text()}, and not the preprocessing of {net}. {out} records that, and ecaffe "
            "follows it; a program of your own must prepare its images so too."
        )
    caffemodel.write(out, fitted.layers.items(), own.record() if differs else stored.preprocessing_to_carry)
    return Written(Path(net), Path(out), list(dict.fromkeys(notes)))
