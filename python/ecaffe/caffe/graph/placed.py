"""The layers that one state of a net selects, and those layers in their places at one size."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cached_property

from ecaffe.caffe.graph import sources
from ecaffe.caffe.graph.node import Node, is_loss, upsamples
from ecaffe.caffe.graph.prototxt import Layer
from ecaffe.caffe.graph.schema import Message
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob, Size, Sizes

Key = tuple[str, int]


@dataclass
class Variant:
    """The layers of a net that one state selects."""

    state: Message
    layers: list[Layer]
    sizes: Sizes | None = None

    @cached_property
    def readers(self) -> dict[Key, list[Layer]]:
        """The layers that take each version of each blob."""
        versions: dict[str, int] = defaultdict(lambda: -1)
        readers = defaultdict(list)
        for layer in self.layers:
            for name in layer.proto.bottom:
                readers[name, versions[name]].append(layer)
            for name in layer.proto.top:
                versions[name] += 1
        return readers

    @cached_property
    def declared_size(self) -> Size | None:
        sizes = (sources.declared_size(layer) for layer in self.layers if not layer.proto.bottom)
        return next(filter(None, sizes), None)

    def is_label(self, name: str) -> bool:
        """Whether a data layer's top is used as nothing but a loss's target."""
        return all(
            layer.proto.type == "Silence" or (is_loss(layer) and layer.proto.bottom[0] != name)
            for layer in self.readers[name, 0]
        )


@dataclass
class Graph:
    variant: Variant
    size: Size
    nodes: list[Node] = field(default_factory=list)
    # The layer that could not be placed and why, if any; `nodes` then holds the layers before it.
    stop: tuple[Layer, EcaffeError] | None = None

    def whole(self) -> "Graph":
        if self.stop:
            raise self.stop[1]
        return self

    @cached_property
    def makers(self) -> dict[Key, Node]:
        return {top.key: node for node in self.nodes for top in node.tops}

    @cached_property
    def statistics(self) -> set[Node]:
        """The layers from a global pooling to where a map gets the result back, as in squeeze and excitation."""
        pooled: set[Node] = set()
        for node in self.nodes:
            makers = [self.makers[blob.key] for blob in node.bottoms]
            starts = node.type == "PhaseMean" or node.layer.proto.pooling_param.global_pooling
            if starts or (makers and pooled.issuperset(makers) and not upsamples(node.type)):
                pooled.add(node)
        found: set[Node] = set()
        for node in reversed(self.nodes):
            if node in found or (node not in pooled and any(top.axes and len(top.dims) == 4 for top in node.tops)):
                found.update(pooled.intersection(self.makers[blob.key] for blob in node.bottoms))
        return found

    def ancestors(self, names: Collection[str]) -> list[Node]:
        """The layers so far that the blobs of these names depend on."""
        found = []
        wanted = set(names)
        for node in reversed(self.nodes):
            if wanted.intersection(top.name for top in node.tops):
                found.append(node)
                wanted.update(blob.name for blob in node.bottoms)
        return found[::-1]

    def blob(self, key: Key) -> Blob:
        return next(top for top in self.makers[key].tops if top.key == key)

    @property
    def outputs(self) -> list[Blob]:
        made = (top for node in self.nodes if node.bottoms for top in node.tops)
        return [top for top in made if not self.variant.readers[top.key]]

    @property
    def notes(self) -> list[str]:
        notes = [node.note for node in self.nodes if node.note]
        first = next(
            (node for node in self.nodes if any(axis.everywhere for top in node.tops for axis in top.axes)), None
        )
        if first:
            notes.append(
                f"From '{first.name}' on, every position depends on the whole image. So phases equal shifted input "
                "only as far as the border allows, and tiles are approximate."
            )
        return notes
