"""The verb that describes a net."""

import math
from dataclasses import dataclass
from pathlib import Path

from ecaffe import outputs
from ecaffe.api.configs.nets import InspectConfig
from ecaffe.api.net_arguments import stated_size
from ecaffe.api.verbs import verb
from ecaffe.caffe.graph import densify as densifier
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath
from ecaffe.geometry import Blob, Size


@dataclass
class LayerFacts:
    """Pairs are for rows and columns; they are empty where a layer's top is no map of the image."""

    name: str
    type: str
    shape: list[int] | None
    stride: list[float]  # pixels from one position to the next
    est: list[int]
    receptive_field: list[int]
    gflop: float
    bytes: int  # of its weights and of the blobs that it adds


@dataclass
class Inspection:
    size: Size
    layers: list[LayerFacts]
    notes: list[str]


def _plot(net: prototxt.NetFile, placed: graph.Graph, dense: AnyPath | None, out: AnyPath) -> list[str]:
    from ecaffe.caffe.convert import drawing  # Matplotlib is slow to load

    nets = {Path(net.source).name: placed.nodes}
    notes = []
    if dense:
        nets[f"dense: {Path(dense).name}"] = graph.resolve(prototxt.read(dense), placed.size).nodes
    elif not any(node.type in ("EConv", "EPool") for node in placed.nodes):
        try:
            made = densifier.densify(net, densifier.Densification(output_stride=8, size=placed.size))[0]
            nets["dense, at output stride 8"] = graph.resolve(made, placed.size).nodes
        except EcaffeError as error:
            notes.append(f"The net is drawn alone: {error}")
    drawing.plot(nets, out)
    return notes


@verb(InspectConfig)
def inspect(config: InspectConfig) -> Inspection:
    """Give each layer's shape, stride, eST, receptive field, arithmetic and memory.

    Example:
        print(ecaffe.inspect("deploy.prototxt", size=(500, 500)).layers[-1].stride)
    """
    if config.dense and not config.plot:
        raise EcaffeError("--dense names the net to draw beside this one. Add --plot FILE.")
    outputs.require_free([config.plot], [config.net, config.dense])
    described = prototxt.read(config.net)
    placed = graph.resolve(described, config.size or stated_size(described))
    notes = placed.notes
    if not (config.size or stated_size(described) or placed.variant.declared_size):
        notes.append("The net states no input size; this is for {}x{}. Use --size for another.".format(*placed.size))
    if config.plot:
        notes += _plot(described, placed, config.dense, config.plot)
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
                [max(axis.receptive_field, side * axis.everywhere) for axis, side in zip(top.axes, placed.size)],
                node.flop / 1e9,
                4 * sum(map(math.prod, added)),
            )
        )
    return Inspection(placed.size, layers, notes)
