"""Checks of a dense net as a whole: its preprocessing, all positions of its outputs, and its predictor."""

from collections.abc import Callable, Mapping
from dataclasses import asdict

from ecaffe.arrays import Array
from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.densify import Densification, densify
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.graph.placed import Graph
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.network import Network, outputs_of, predicting
from ecaffe.caffe.runtime.planned import PlannedNet
from ecaffe.caffe.runtime.weights import Fitted
from ecaffe.caffe.verify import agreement
from ecaffe.caffe.verify.verifier import dense_layers
from ecaffe.equivalence import TOLERANCE, Verification
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob, Size, size_text
from ecaffe.images.preprocessing import Preprocessing, View
from ecaffe.images.reading import PixelScale
from ecaffe.records import Record

_RULES = 1  # to be raised when a rule comes to give other values; older nets are then not held against the new rules

MakeInput = Callable[[Blob], Array]


def record_of(plan: Densification) -> Record:
    """What a dense net keeps of how it was made."""
    return {"rules": _RULES} | {name: value for name, value in asdict(plan).items() if value}


def other_preparation(original: NetFile, dense: NetFile) -> str | None:
    """How the two nets are given different input for one image, if they are."""
    kinds = {"preprocessing": Preprocessing.of, "pictures": PixelScale.of, "view": View.of}
    for name, read in kinds.items():
        then, now = (
            {key: list(x) if isinstance(x, tuple) else x for key, x in vars(read(net)).items()}
            for net in (original, dense)
        )
        if changed := [f"{key} {now[key]}, not {then[key]}" for key in then if then[key] != now[key]]:
            return (
                f"the dense net's preprocessing has {'; '.join(changed)}. Copy the original's '# ecaffe {name}' comment"
            )
    return None


def _as_densify_writes(original: NetFile, dense: NetFile, channels: Mapping[str, int]) -> NetFile | None:
    record = dict(dense.records.get("densified", {}))
    if record.pop("rules", None) != _RULES:
        return None
    try:
        size = record.pop("size", None)
        return densify(original, Densification(size=size and tuple(size), **record), channels)[0]
    except (EcaffeError, TypeError, ValueError):
        return None


def _first_edited(nodes: list[Node], reference: list[Node]) -> str | None:
    pairs = zip([*nodes, None], [*reference, None])
    unlike = (
        ours or theirs for ours, theirs in pairs if not (ours and theirs and ours.layer.proto == theirs.layer.proto)
    )
    return next((node.name for node in unlike if node), None)


def _sizes_to_try(first: Size, period: int) -> list[Size]:
    """Some options matter only where a stride does not divide the map, and some only where it does."""
    rows, cols = (-(-side // period) * period for side in first)
    return list(dict.fromkeys([first, (rows + 1, cols + period), (rows + period, cols + 1)]))


def check_every_position(
    report: Verification, nets: tuple[NetFile, NetFile], home: Graph, weights: Fitted, own: Weights | None,
    make_input: MakeInput, channels: Mapping[str, int],
) -> None:  # fmt: skip
    """The original says nothing of replaced upsamplers, or of other phases at the border. The densifier's rules do."""
    original, dense = nets
    reference = _as_densify_writes(original, dense, channels)
    if reference is None:
        if report.output_difference is not None:
            report.notes.append(
                "What replaces the upsamplers is not checked, as the dense net does not say how it was made."
            )
        return
    period = max((axis.period for node in home.nodes for top in node.tops for axis in top.axes), default=1)
    for size in _sizes_to_try(report.size, period):
        theirs, ours = (graph.place(graph.variants(net)[0], size, channels) for net in (reference, dense))
        nodes = predicting(ours.nodes)
        reference_nodes = predicting(theirs.nodes)
        edited = _first_edited(nodes, reference_nodes)
        if not edited and not own and not ours.stop:
            return
        if theirs.stop:
            continue
        fault = f"it does not fit an image of {size_text(size)}" if ours.stop else None
        if not fault:
            wanted = Network(reference_nodes, dense_layers(home, reference_nodes, weights, None))
            fault = _other_outputs(Network(nodes, dense_layers(home, nodes, weights, own)), wanted, make_input, size)
        if fault:
            report.layer = edited
            report.difference = f"{fault}, unlike the net that 'ecaffe densify' makes of the original"
            return


def _other_outputs(ours: Network, theirs: Network, make_input: MakeInput, size: Size) -> str | None:
    inputs = {blob.name: make_input(blob) for blob in (*ours.inputs, *theirs.inputs)}
    ours.run(inputs)
    theirs.run(inputs)
    own_outputs = {blob.name for blob in outputs_of(ours.nodes)}
    for blob, maker in outputs_of(theirs.nodes).items():
        if blob.name not in own_outputs or ours[blob.name].shape != theirs[blob.name].shape:
            return f"at {size_text(size)} it has no output '{blob.name}' of {size_text(theirs[blob.name].shape)}"
        error = agreement.error_of(ours[blob.name], theirs[blob.name], steps=maker.type in ("ArgMax", "Threshold"))
        if not error <= TOLERANCE:
            return f"at {size_text(size)} its output '{blob.name}' is off by {error:.2g} of its range"
    return None


def check_predictor(
    report: Verification, home: Graph, dense: Graph, weights: Fitted, own: Weights | None, make_input: MakeInput
) -> None:
    """The plain net is the reference. It is fed the predictor's own input to each layer that magnifies rounding."""
    nodes = predicting(dense.nodes)
    layers = dense_layers(home, nodes, weights, own)
    planned = PlannedNet(nodes, layers, [*outputs_of(nodes), *agreement.magnified(nodes)])
    inputs = {blob.name: make_input(blob) for blob in planned.inputs}
    results = dict(zip(planned.outputs, planned.run(list(inputs.values()))))
    gap = agreement.widest_gap(Network(nodes, layers), inputs, results)
    if gap.error <= TOLERANCE:
        report.notes.append(f"The predictor gives the plain net's outputs, to {gap.error:.1e} of their range.")
    else:
        report.layer = gap.blob
        report.difference = f"the predictor differs by {gap.error:.2g} of the blob's range"
