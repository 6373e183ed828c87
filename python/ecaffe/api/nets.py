"""The verbs that work on a net's files: densify, verify and dpoa."""

from pathlib import Path

import numpy as np

from ecaffe import files, images, outputs
from ecaffe.api.arguments import Written, names
from ecaffe.api.configs.nets import DensifyConfig, DpoaConfig, VerifyConfig
from ecaffe.api.net_arguments import stated_size
from ecaffe.api.verbs import verb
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
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob, Size


def _all_nodes(net: prototxt.NetFile, size: Size | None, weights: Weights | None) -> list[Node]:
    """The layers of every phase and stage."""
    variants = graph.variants(net)
    channels = image_channels(variants, weights)
    return [node for variant in variants for node in densifier.home_graph(variant, size, channels).whole().nodes]


@verb(DensifyConfig)
def densify(config: DensifyConfig) -> Written:
    """Write the equivalent dense net and, given `weights_out`, the original's `weights` in its shapes.

    One of `start` (the command's --from), `output_stride` and `only` says which strides go.

    Example:
        ecaffe.densify("deploy.prototxt", "dense.prototxt", output_stride=8)
    """
    if config.weights_out and not config.weights:
        raise EcaffeError("--weights-out needs the original's weights. Give them with --weights.")
    outputs.require_free([config.out, config.weights_out], [config.net, config.weights])
    original = prototxt.read(config.net)
    input_size = config.size or stated_size(original)
    plan = densifier.Densification(
        config.start,
        config.output_stride,
        names(config.only),
        input_size,
        config.padding == "same",
        config.head == "average",
        names(config.pointwise),
    )
    stored = read_weights(config.weights) if config.weights else None
    channels = image_channels(graph.variants(original), stored)
    dense, notes = densifier.densify(original, plan, channels)
    dense.records["densified"] = whole_nets.record_of(plan)
    blobs = graph.resolve(dense, input_size, channels).outputs
    written = Written(Path(config.out), None, notes, {blob.name: list(blob.dims) for blob in blobs})
    if stored:
        nodes = _all_nodes(original, input_size, stored)
        fitted = fit(nodes, stored, names(config.new))
        converted = to_dense(nodes, _all_nodes(dense, input_size, stored), fitted, names(config.new))
        notes += fitted.notes
        if config.weights_out:
            caffemodel.write(config.weights_out, converted.layers.items(), stored.preprocessing_to_carry)
            written.weights = Path(config.weights_out)
    files.write(config.out, dense.text())
    return written


@verb(VerifyConfig)
def verify(config: VerifyConfig) -> verifier.Verification:
    """Run both nets on the same input, and compare every blob.

    `image` is a file or a height x width x RGB array; with `size` it is resized. The report is falsy if they differ.

    Example:
        print(ecaffe.verify("deploy.prototxt", "dense.prototxt", weights="weights.caffemodel").summary())
    """
    if config.dense_weights and not config.weights:
        raise EcaffeError("--dense-weights are held against the original's. Give those with --weights.")
    original = prototxt.read(config.net)
    densified = prototxt.read(config.dense)
    has_extra_head = "second_head" in densified.records and "second_head" not in original.records
    if has_extra_head:
        densified = without_second_head(densified)
    pixels = None if config.image is None else images.given(config.image, images.PixelScale.of(original))
    input_size = config.size or (None if pixels is None else (pixels.shape[0], pixels.shape[1]))
    stored = read_weights(config.weights) if config.weights else None
    variant = graph.variants(original)[0]
    dense_variant = graph.variants(densified)[0]
    channels = image_channels([variant], stored)
    home = densifier.home_graph(variant, stated_size(densified) or input_size, channels).whole()
    dense_graph = graph.place(dense_variant, input_size or stated_size(densified), channels)
    if dense_graph.stop and isinstance(dense_graph.stop[1], graph.WrongSize):
        raise dense_graph.stop[1]
    if dense_graph.stop and (fault := dense_graph.stop[0].fault):
        raise fault
    nodes = network.predicting(home.nodes)
    if not nodes:
        raise EcaffeError(f"{config.net}: no layer works on an image, so there is nothing to verify.")
    fitted = fit(nodes, stored, names(config.new)) if stored else seeding.seeded_weights(nodes)
    if stored and config.new:
        fitted.layers = seeding.seeded_weights(nodes).layers | fitted.layers
    rng = np.random.default_rng(1)
    preprocess = preprocessing_for(stored or Weights(), original.records.get("preprocessing"), original.source)[0]

    def make_input(blob: Blob) -> Array:
        if pixels is not None and blob.axes:
            return preprocess(images.resized(pixels, blob.size), blob.channels)
        return rng.standard_normal(memory.one_sample(blob), np.float32)

    own = caffemodel.read(config.dense_weights) if config.dense_weights else None
    report = verifier.verify(home, dense_graph, fitted, make_input, channels, own)
    if report:
        report.difference = whole_nets.other_preparation(original, densified)
    if report:
        whole_nets.check_every_position(report, (original, densified), home, fitted, own, make_input, channels)
    if config.predictor and report:
        whole_nets.check_predictor(report, home, dense_graph, fitted, own, make_input)
    report.notes[:0] = home.notes + fitted.notes
    if not stored:
        report.notes.append("The nets were compared on random weights. Give --weights to check them on yours.")
    if has_extra_head:
        report.notes.append("The dense net's second head has no counterpart in the original, and is left out.")
    return report


@verb(DpoaConfig)
def dpoa(config: DpoaConfig) -> Written:
    """Write the dense net's `weights` in the shapes of the original `net`.

    Example:
        ecaffe.dpoa("deploy.prototxt", "dense.caffemodel", "dpoa.caffemodel")
    """
    outputs.require_free([config.out], [config.net, config.weights, config.original])
    described = prototxt.read(config.net)
    stored = read_weights(config.weights)
    nodes = _all_nodes(described, config.size, stored)
    lacking = [node for node in nodes if is_fixed_bilinear(node) and node.name not in stored.layers]
    resizing = [node for node in nodes if upsamples(node.type) and not node.weights]
    replacements = tuple(f"{node.tops[0].name}_x" for node in lacking + resizing)  # as the densifier names them
    stored.layers = {name: arrays for name, arrays in stored.layers.items() if not name.startswith(replacements)}
    if config.original:
        stored.layers |= fit(lacking, read_weights(config.original)).layers
    fitted = fit(nodes, stored, names(config.new))
    notes = [node.note for node in nodes if node.note] + fitted.notes
    own, differs = preprocessing_for(stored, described.records.get("preprocessing"), described.source)
    if differs:
        notes.append(
            f"These weights take {own.text()}, and not the preprocessing of {config.net}. {config.out} records "
            "that, and ecaffe follows it; a program of your own must prepare its images so too."
        )
    caffemodel.write(config.out, fitted.layers.items(), own.record() if differs else stored.preprocessing_to_carry)
    return Written(Path(config.net), Path(config.out), list(dict.fromkeys(notes)))
