"""How a dense segmentation net learns.

`paper` trains the dense net's own output. That tunes the scores for a fine interpolation, and the original then
uses them with a coarse one. In `phases`, PhaseBatch layers hand every phase of the dense scores to the original's
own head, with the labels shifted to match: the original is trained on all its shifts at once. `distil` does
both: the paper's loss trains a second head, which also teaches the original's, and the dense net scores with the mean
of the two.
"""

import math
from dataclasses import dataclass, field, replace

from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.layers.joins import crop_offsets
from ecaffe.caffe.graph.layers.upsampling import bilinear_fields, is_fixed_bilinear
from ecaffe.caffe.graph.node import Node, upsamples
from ecaffe.caffe.graph.prototxt import Layer, NetFile
from ecaffe.caffe.graph.schema import copy_of, make_layer
from ecaffe.caffe.nets.builder import Builder
from ecaffe.caffe.runtime import network
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob, Window
from ecaffe.tasks.sampling import Sampling

LABELS = "label_phases"
MOST_PHASES = 16  # along an axis


RECIPES = ("distil", "paper", "phases")


@dataclass
class DenseTraining:
    train_net: NetFile
    net: NetFile  # the dense net that is deployed
    copies: dict[str, str] = field(default_factory=dict)  # added layers, and those whose weights they start from


@dataclass
class FcnHead:
    """What the original does after its score layers."""

    nodes: list[Node]
    scorers: list[Node]  # the convolutions that it reads


def head_of(original: NetFile) -> FcnHead | None:
    """If it is FCN's kind: fixed upsamplers, sums and crops on square positions, ending in a crop to the image."""
    placed = graph.resolve(original)
    nodes: list[Node] = []
    for node in network.predicting(placed.nodes):
        extends_scores = node.type == "EdgePad"
        if upsamples(node.type) or extends_scores or any(placed.makers[blob.key] in nodes for blob in node.bottoms):
            nodes.append(node)
    if len(nodes) < 2 or [node.type for node in nodes[-2:]] != ["Deconvolution", "Crop"]:
        return None
    if not all(node.type in ("Crop", "EdgePad", "Eltwise") or is_fixed_bilinear(node) for node in nodes):
        return None
    read = [placed.makers[blob.key] for node in nodes[:-1] for blob in node.bottoms]
    scorers = [node for node in dict.fromkeys(read) if node not in nodes]
    square = all(node.windows[0] == node.windows[1] for node in nodes if node.windows)
    square &= len(set(crop_offsets(nodes[-1]))) == 1
    if not square or any(
        node.type != "Convolution" or len(placed.variant.readers[node.tops[0].key]) > 2 for node in scorers
    ):
        return None
    return FcnHead(nodes, scorers)


def _phased(name: str) -> str:
    return f"{name}_phases"


class _PhaseHead(Builder):
    def deal(self, bottom: str, top: str, why: str, **options: float) -> None:
        self.add(top, "PhaseBatch", [bottom], phase_batch_param=options)
        self.net.layers[-1].comment = why

    def repeat(self, node: Node) -> None:
        bottoms = [_phased(blob.name) for blob in node.bottoms]
        top = _phased(node.tops[0].name)
        if node.type == "Deconvolution":  # a published one has no filler
            self.add(_phased(node.name), node.type, bottoms, top, **bilinear_fields(node.input.channels, node.windows))
            return
        proto = copy_of(node.layer.proto)
        proto.name = _phased(node.name)
        proto.bottom[:] = bottoms
        proto.top[:] = [top]
        self.net.layers.append(Layer(proto, self.net.source))

    def finish(self, head: FcnHead, phases: int, shift: int, ignored: int) -> dict[str, int]:
        """The last upsampler and the labels, on every n-th pixel, so that all phases cost what one loss does."""
        upsampler, crop = head.nodes[-2:]
        window = upsampler.windows[0]
        offset = crop_offsets(crop)[0]
        thinning = math.gcd(phases, window.stride)
        stride = window.stride // thinning
        # Pixel y lies (y + lead) / window.stride positions on; an even kernel's half pixel is dropped.
        lead = offset + window.pad - window.kernel // 2
        first = -lead % thinning
        sampling = {"phases": phases, "shift": shift, "stride": thinning, "offset": first}
        self.deal("label", LABELS, "the labels, shifted as each phase is", fill=ignored, **sampling)
        fields = bilinear_fields(upsampler.input.channels, (Window(2 * stride - 1, stride),) * 2)
        scores = self.add(_phased(upsampler.name), "Deconvolution", [_phased(upsampler.input.name)], **fields)
        cut = {"axis": 2, "offset": [(first + lead) // thinning + stride - 1]}
        self.add(_phased(crop.name), "Crop", [scores, LABELS], crop_param=cut)
        return sampling


def _up_to(net: NetFile, wanted: set[str]) -> list[Layer]:
    """The layers that these blobs need."""
    kept = []
    for layer in reversed(net.layers):
        if wanted & set(layer.proto.top):
            kept.append(layer)
            wanted |= set(layer.proto.bottom)
    return kept[::-1]


def _renamed(layer: Layer, name: str, top: str) -> Layer:
    proto = copy_of(layer.proto)
    proto.name = name
    proto.top[0] = top
    return replace(layer, proto=proto)


def _with_second_head(net: NetFile, head: FcnHead, averaged: bool) -> NetFile:
    """Each score layer gets a twin, whose scores go on in its place; or the mean of the two, if `averaged`."""
    layers = []
    scorers = {node.name for node in head.scorers}
    for layer in net.layers:
        if layer.name not in scorers:
            layers.append(layer)
            continue
        top = layer.proto.top[0]
        own = _renamed(layer, layer.name, f"{top}_own")
        twin = _renamed(layer, f"{layer.name}_dense", f"{top}_dense" if averaged else top)
        twin.comment = f"new: a second {layer.name}, trained for the dense output"
        layers += [own, twin]
        if averaged:
            halves = {"coeff": [0.5, 0.5]}
            mean = make_layer(
                f"{layer.name}_mean", "Eltwise", [*own.proto.top, *twin.proto.top], top, eltwise_param=halves
            )
            layers.append(Layer(mean, net.source))
    return replace(net, layers=layers, records=net.records | {"second_head": {"of": sorted(scorers)}})


def without_second_head(net: NetFile) -> NetFile:
    """The dense net that is equivalent to its original."""
    named = net.records.get("second_head", {}).get("of")
    layers = {layer.name: layer for layer in net.layers}
    kept = {layer: layer for layer in net.layers}
    for name in map(str, named) if isinstance(named, list) else ():
        own, twin, mean = (layers.get(name + ending) for ending in ("", "_dense", "_mean"))
        if own and twin and mean and own.proto.top and mean.proto.top and twin in kept:
            kept[own] = _renamed(own, name, mean.proto.top[0])
            del kept[twin], kept[mean]
    return replace(net, layers=list(kept.values()))


def _distil(net: _PhaseHead, teacher: str, thinned: dict[str, int], sampling: Sampling) -> None:
    """Cross entropy against the dense head's probabilities. Its gradient reaches both heads."""
    student = net.top
    net.add("teacher", "Softmax", [teacher])
    net.deal("teacher", "teacher_phases", "what the dense head says of the labels' pixels", fill=0, **thinned)
    net.add("student", "Softmax", [student])
    net.add("student_log", "Log", log_param={"shift": 1e-8})
    pixels = sampling.batch * (sampling.crop * thinned["phases"] / thinned["stride"]) ** 2
    net.add("agreement", "Eltwise", ["student_log", "teacher_phases"], eltwise_param={"operation": "PROD"})
    net.add("loss_distil", "Reduction", reduction_param={"coeff": -1 / (pixels or 1)}, loss_weight=[1])
    net.top = student


def training(original: NetFile, dense: NetFile, by_paper: NetFile, sampling: Sampling, recipe: str) -> DenseTraining:
    """`by_paper` is the dense net between its data layer and its loss."""
    head = head_of(original)
    distils = recipe == "distil"
    if recipe == "paper":
        return DenseTraining(by_paper, dense)
    if head is None:
        raise EcaffeError(
            f"{original.source}: the recipe '{recipe}' needs a head like FCN's, of score layers, fixed bilinear "
            "upsamplers and crops. Use --recipe paper."
        )
    twins: dict[str, Blob] = {top.name: top for node in graph.resolve(dense).nodes for top in node.tops}
    coarsest = max((node.tops[0] for node in head.scorers), key=lambda blob: blob.axes[0].step)
    shift = int(twins[coarsest.name].axes[0].step)
    phases = int(coarsest.axes[0].step / shift)
    if phases > MOST_PHASES:
        raise EcaffeError(f"The recipe '{recipe}' would train {phases**2} phases. Use a larger --output-stride.")
    loss = by_paper.layers[-1]
    copies: dict[str, str] = {}
    scores = {node.name: node.tops[0].name for node in head.scorers}
    layers = by_paper.layers if distils else _up_to(by_paper, set(scores.values()))
    net = _PhaseHead(replace(by_paper, layers=list(layers)), "")
    if distils:
        dense = _with_second_head(dense, head, averaged=True)
        net.net = _with_second_head(net.net, head, averaged=False)
        copies = {f"{name}_dense": name for name in scores}
        scores = {name: f"{top}_own" for name, top in scores.items()}
    for node in head.scorers:
        step = twins[node.tops[0].name].axes[0].step
        options = {"phases": phases, "shift": int(shift / step), "stride": int(node.tops[0].axes[0].step / step)}
        # Stored runs hold a digest of this comment.
        why = f"the original's {node.tops[0].name} for each of {phases} x {phases} shifts of the picture"
        net.deal(scores[node.name], _phased(node.tops[0].name), why, **options)
    for node in head.nodes[:-2]:
        net.repeat(node)
    thinned = net.finish(head, phases, shift, loss.proto.loss_param.ignore_label)
    if distils:
        _distil(net, loss.proto.bottom[0], thinned, sampling)
    net.add("loss_phases", "SoftmaxWithLoss", [net.top, LABELS], loss_param=loss.proto.loss_param)
    return DenseTraining(net.net, dense, copies)
