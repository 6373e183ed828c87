"""A layer in its place in a net, and what each layer type must say of itself."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from typing import Literal

from ecaffe.caffe.graph.prototxt import Layer
from ecaffe.caffe.graph.windows import Windows
from ecaffe.geometry import Axis, Blob, Window, size_text

Shape = tuple[int, ...]
LARGEST = 2**31 - 1  # Caffe counts in int


@dataclass(eq=False)
class Node:
    """A layer in its place in a net."""

    layer: Layer
    bottoms: list[Blob]
    tops: list[Blob] = field(default_factory=list)
    windows: Windows = ()
    whole_map: bool = False  # its window is whatever map it is given
    weights: list[Shape] | None = field(default_factory=list)  # None where only Caffe can tell
    note: str = ""

    @property
    def type(self) -> str:
        return str(self.layer.proto.type)

    @property
    def name(self) -> str:
        return self.layer.name

    @property
    def input(self) -> Blob:
        return self.bottoms[0]

    @property
    def flop(self) -> int:
        """Of the direct sum, with a multiply-add as two."""
        if not self.weights or not self.tops or TYPES[self.type].seeding != "filters":
            return 0
        positions = (self.input if self.type == "Deconvolution" else self.tops[0]).dims
        return 2 * math.prod(self.weights[0]) * math.prod(positions[:1] + positions[2:]) * len(self.tops)

    def gives(self, shape: Shape | None, axes: tuple[Axis, ...] = ()) -> None:
        self.tops = [Blob(name, shape, axes) for name in self.layer.proto.top]

    def gives_map(self, channels: int, axes: tuple[Axis, ...]) -> None:
        if min(axis.size for axis in axes) < 1:
            spans = size_text([window.span + 1 for window in self.windows])
            window = f"its {spans} window is larger than" if spans else "it leaves nothing of"
            raise self.layer.error(f"{window} its {size_text(self.input.size)} input. Use a larger image (--size).")
        if max(max(axis.size, axis.period) for axis in axes) > LARGEST:
            raise self.layer.error(
                f"its size or total stride passes Caffe's limit of {LARGEST:,}. Correct the strides."
            )
        self.gives((self.input.dims[0], channels, axes[0].size, axes[1].size), axes)

    def axis(self, index: int) -> int:
        count = len(self.input.dims)
        if not -count <= index < count:
            raise self.layer.error(f"axis {index} is not one of its input's {count}. Correct the axis.")
        return index % count

    def slid(self) -> tuple[Axis, ...]:
        if self.input.axes and self.input.axes[0] is self.input.axes[1] and self.windows[0] == self.windows[1]:
            return (self.input.axes[0].slide(self.windows[0]),) * 2  # exact fractions are slow; most nets are square
        return tuple(axis.slide(window) for axis, window in zip(self.input.axes, self.windows))

    def cover_whole_map(self) -> tuple[Axis, ...]:
        if self.input.axes:
            self.windows = tuple(Window(size) for size in self.input.size)
            self.whole_map = True
        return self.slid()


def is_map(blob: Blob) -> bool:
    return len(blob.dims) == 4 and bool(blob.axes)


def joined_axes(blobs: list[Blob]) -> tuple[Axis, ...]:
    placed = [blob.axes for blob in blobs if blob.axes]
    return tuple(reduce(Axis.joined, axes) for axes in zip(*placed))


def infer_unknown(node: Node) -> None:
    node.weights = None
    node.gives(None)


def infer_same(node: Node) -> None:
    node.gives(node.input.shape, node.input.axes)


def channel_axis(node: Node) -> int:
    """The axis along which a Concat or a Slice works."""
    kind = node.type.lower()
    options = getattr(node.layer.proto, f"{kind}_param")
    return node.axis(getattr(options, f"{kind}_dim") if options.HasField(f"{kind}_dim") else options.axis)


Seeding = Literal["filters", "statistics", "factor", "small"]


@dataclass(frozen=True)
class LayerType:
    """What placing a layer needs to know of its type."""

    infer: Callable[[Node], None]  # sets a node's tops, windows and the shapes of its weights
    role: Literal["layer", "source", "loss", "opaque"] = "layer"  # an opaque type's shapes are left to Caffe
    seeding: Seeding = "small"  # how random weights are drawn for it
    examples: tuple[str, ...] = ()  # options with which random graphs put it on one map
    in_place: bool = False  # whether its top may be its bottom
    upsamples: bool = False


TYPES: dict[str, LayerType] = {}


def has_role(kind: str, *roles: str) -> bool:
    return kind in TYPES and TYPES[kind].role in roles


def is_loss(layer: Layer) -> bool:
    return has_role(layer.proto.type, "loss") or (layer.proto.type == "Python" and any(layer.proto.loss_weight))


def upsamples(kind: str) -> bool:
    return kind in TYPES and TYPES[kind].upsamples


def infer(layer: Layer, bottoms: list[Blob]) -> Node:
    """Place a layer that has bottoms. One of unknown type is taken to keep its first bottom's shape."""
    node = Node(layer, bottoms)
    if node.type not in TYPES:
        node.weights = None
        node.note = f"'{node.name}' is of type {node.type}, which is taken to keep the shape of its input."
        infer_same(node)
    elif not has_role(node.type, "loss") and not all(blob.shape for blob in bottoms):
        infer_unknown(node)
    else:
        TYPES[node.type].infer(node)
    return node
