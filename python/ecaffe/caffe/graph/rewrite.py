"""What the densifier's rules work with: each blob's dense twin, and the layers that replace a layer."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from ecaffe.caffe.graph.node import TYPES, LayerType, Node, infer, upsamples
from ecaffe.caffe.graph.placed import Graph
from ecaffe.caffe.graph.prototxt import Layer
from ecaffe.caffe.graph.schema import Message, copy_of, make_layer
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob, Lattice


@dataclass(frozen=True)
class Twin:
    """A blob of the original, and the blob of the dense net that stands for it."""

    original: Blob
    dense: Blob
    exact: bool = True  # False behind an upsampler, where the dense net interpolates less

    @property
    def lattices(self) -> list[Lattice]:
        return list(map(Lattice.between, self.original.axes, self.dense.axes))

    @property
    def est(self) -> list[int]:
        return [int(lattice.est) for lattice in self.lattices]

    @property
    def is_dense(self) -> bool:
        """Whether the layers that read it need a rule."""
        a = self.original
        b = self.dense
        if a is b:
            return False
        return (a.name, a.shape) != (b.name, b.shape) or any(x.est != 1 or x.offset for x in self.lattices)


@dataclass
class Rewrite:
    """The dense form of one layer, as a rule builds it."""

    node: Node
    inputs: list[Twin]
    removed: list[bool]  # whether its stride goes, for rows and for columns
    graph: Graph
    names: set[str]  # every layer and blob name in use
    size_is_known: bool
    same_padding: bool
    average_head: bool
    twins: dict[Blob, Twin]  # of every blob so far
    layers: list[Layer] = field(default_factory=list)
    outputs: list[Twin] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def input(self) -> Twin:
        return self.inputs[0]

    @property
    def readers(self) -> list[Layer]:
        """The layers that take this layer's first top."""
        return self.graph.variant.readers[self.node.tops[0].key]

    def refusal(self, cause: str, fix: str = "") -> EcaffeError:
        strided = (
            node
            for node in self.graph.nodes[self.graph.nodes.index(self.node) + 1 :]
            if node.windows and not upsamples(node.type)
        )
        later = next((node.name for node in strided if max(w.stride for w in node.windows) > 1), None)
        start_later = f"Start later (--from {later}), or keep" if later else "Cut the net before it, or keep"
        return EcaffeError(
            f"{self.node.layer.place}: cannot make '{self.node.name}' dense: {cause}.\n"
            f"{fix or f'{start_later} the strides before it.'}"
        )

    def proto(self, bottoms: list[Blob] | None = None) -> Message:
        """A copy of the layer to edit, reading `bottoms` or the dense twins of its own."""
        proto = copy_of(self.node.layer.proto)
        proto.bottom[:] = [blob.name for blob in bottoms or [twin.dense for twin in self.inputs]]
        return proto

    def fresh(self, wanted: str) -> str:
        name = wanted
        number = 1
        while name in self.names:
            number += 1
            name = f"{wanted}{number}"
        self.names.add(name)
        return name

    def place(self, proto: Message, bottoms: list[Blob], comment: str = "") -> list[Blob]:
        layer = replace(self.node.layer, proto=proto, comment=comment or self.node.layer.comment)
        self.layers.append(layer)
        return infer(layer, bottoms).tops

    def insert(
        self, role: str, kind: str, bottoms: list[Blob], why: str, top: str | None = None, **fields: Any
    ) -> Blob:
        """Add a new layer, in the same phases as this one."""
        own = self.node.layer.proto
        name = self.fresh(f"{own.name if not own.top or len(self.node.tops[0].dims) < 2 else own.top[0]}_{role}")
        proto = make_layer(name, kind, [blob.name for blob in bottoms], top, **fields)
        proto.include.extend(own.include)
        proto.exclude.extend(own.exclude)
        layer = Layer(proto, self.node.layer.source, self.node.layer.line, f"new: {why}")
        self.layers.append(layer)
        return infer(layer, bottoms).tops[0]

    def give(self, tops: list[Blob], exact: bool = True) -> None:
        exact = exact and all(twin.exact for twin in self.inputs)
        self.outputs = [Twin(original, top, exact) for original, top in zip(self.node.tops, tops)]

    def finish(self, proto: Message, bottoms: list[Blob] | None = None, was: str = "", exact: bool = True) -> None:
        """End with the layer itself, edited or not; `was` is for the comment on an edited one."""
        bottoms = bottoms or [twin.dense for twin in self.inputs]
        old = list(self.node.layer.proto.bottom)
        if not was and list(proto.bottom) != old:
            was = f"on {', '.join(old)}"
        self.give(self.place(proto, bottoms, f"was {was}" if was else ""), exact)

    def keep(self) -> None:
        self.finish(self.proto())

    def edge_pad(self, blob: Blob, before: list[int], after: list[int], why: str, top: str | None = None) -> Blob:
        if not any(before + after) and top is None:
            return blob
        sides = dict(zip(("top", "left", "bottom", "right"), before + after))
        role = "padded" if max(sides.values()) > 0 else "trimmed"
        return self.insert(role, "EdgePad", [blob], why, top, edge_pad_param={k: v for k, v in sides.items() if v})


Rule = Callable[[Rewrite], None] | str  # a function, whose docstring is its line in the manual; or why there is none
RULES: dict[str, Rule] = {}


def declare(names: str, layer_type: LayerType, rule: Rule) -> None:
    """All that ecaffe knows of these types, but for their ONNX form."""
    TYPES.update(dict.fromkeys(names.split(), layer_type))
    RULES.update(dict.fromkeys(names.split(), rule))
