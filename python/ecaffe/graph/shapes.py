"""What each layer type makes of its bottoms: shapes, geometry and the shapes of its weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce

from ecaffe.graph.geometry import Axis, Blob, Window, size_text
from ecaffe.graph.prototxt import Layer
from ecaffe.graph.schema import copy_of
from ecaffe.graph.windows import CONVOLUTIONS, POOLINGS, Windows, convolution_windows, pooling_windows

Shape = tuple[int, ...]
LARGEST = 2**31 - 1  # Caffe counts in int

POINTWISE = (
    "AbsVal", "BNLL", "Clip", "Dropout", "ELU", "Exp", "Log", "Power", "ReLU", "Sigmoid", "Split",
    "Swish", "TanH", "Threshold",
)  # fmt: skip
LOSSES = (
    "Accuracy", "ContrastiveLoss", "EuclideanLoss", "HingeLoss", "InfogainLoss", "L1Loss",
    "MultinomialLogisticLoss",
    "SigmoidCrossEntropyLoss", "SoftmaxWithLoss",
)  # fmt: skip
SOURCES = ("Data", "DummyData", "HDF5Data", "ImageData", "Input", "MemoryData", "Parameter", "WindowData")
# Stock types whose outputs are no maps of the picture, and whose shapes are left to Caffe.
OPAQUE = (
    "BatchReindex", "Embed", "Filter", "HDF5Output", "LSTM", "LSTMUnit", "RNN", "Reduction", "SPP", "Silence",
)  # fmt: skip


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
        if not self.weights or not self.tops or self.type not in (*CONVOLUTIONS, "Deconvolution", "InnerProduct"):
            return 0
        cells = (self.input if self.type == "Deconvolution" else self.tops[0]).dims
        return 2 * math.prod(self.weights[0]) * math.prod(cells[:1] + cells[2:]) * len(self.tops)

    def gives(self, shape: Shape | None, axes: tuple[Axis, ...] = ()) -> None:
        self.tops = [Blob(name, shape, axes) for name in self.layer.proto.top]

    def gives_map(self, channels: int, axes: tuple[Axis, ...]) -> None:
        if min(axis.size for axis in axes) < 1:
            spans = size_text([window.span + 1 for window in self.windows])
            window = f"its {spans} window is larger than" if spans else "it leaves nothing of"
            raise self.layer.error(f"{window} its {size_text(self.input.size)} input. Use a larger picture (--size).")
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
            self.windows, self.whole_map = tuple(Window(size) for size in self.input.size), True
        return self.slid()


def _is_map(blob: Blob) -> bool:
    return len(blob.dims) == 4 and bool(blob.axes)


def _joined(blobs: list[Blob]) -> tuple[Axis, ...]:
    placed = [blob.axes for blob in blobs if blob.axes]
    return tuple(reduce(Axis.joined, axes) for axes in zip(*placed))


def _unknown(node: Node) -> None:
    node.weights = None
    node.gives(None)


def _same(node: Node) -> None:
    node.gives(node.input.shape, node.input.axes)


def _convolution(node: Node) -> None:
    options = node.layer.proto.convolution_param
    if not _is_map(node.input) or node.axis(options.axis) != 1:
        return _unknown(node)
    node.windows = convolution_windows(node.layer)
    inputs, outputs, groups = node.input.channels, options.num_output, options.group
    if node.type == "Im2col":
        return node.gives_map(inputs * node.windows[0].kernel * node.windows[1].kernel, node.slid())
    if not outputs or not groups or inputs % groups or outputs % groups:
        raise node.layer.error(f"group {groups} must divide its {inputs} inputs and num_output {outputs}.")
    kernel = tuple(window.kernel for window in node.windows)
    if node.type == "Deconvolution":
        filters = (inputs, outputs // groups, *kernel)
        axes = tuple(axis.spread(window) for axis, window in zip(node.input.axes, node.windows))
    else:
        filters, axes = (outputs, inputs // groups, *kernel), node.slid()
    node.weights = [filters, (outputs,)] if options.bias_term else [filters]
    return node.gives_map(outputs, axes)


def _pooling(node: Node) -> None:
    if not _is_map(node.input):
        return node.gives(None)
    if node.layer.proto.pooling_param.global_pooling:
        return node.gives_map(node.input.channels, node.cover_whole_map())
    node.windows = pooling_windows(node.layer)
    return node.gives_map(node.input.channels, node.slid())


def _inner_product(node: Node) -> None:
    options, dims = node.layer.proto.inner_product_param, node.input.dims
    axis, outputs = node.axis(options.axis), options.num_output
    if not outputs:
        raise node.layer.error("num_output is missing or 0. Give 1 or more.")
    matrix = (outputs, math.prod(dims[axis:]))
    node.weights = [matrix[::-1] if options.transpose else matrix] + [(outputs,)] * options.bias_term
    node.gives((*dims[:axis], outputs), node.cover_whole_map() if axis == 1 else ())


def _reshaped(node: Node, shape: Shape) -> None:
    dims = node.input.dims
    if len(shape) > 1 and shape[0] == dims[0] and len(shape) in (2, 4) and math.prod(shape[2:]) == 1:
        node.gives(shape, node.cover_whole_map())
    else:
        node.gives(shape, node.input.axes if len(shape) > 3 and shape[-2:] == dims[-2:] else ())


def _flatten(node: Node) -> None:
    options, dims = node.layer.proto.flatten_param, node.input.dims
    first, last = node.axis(options.axis), node.axis(options.end_axis) + 1
    _reshaped(node, (*dims[:first], math.prod(dims[first:last]), *dims[last:]))


def _reshape(node: Node) -> None:
    options, dims = node.layer.proto.reshape_param, node.input.dims
    first = options.axis if options.axis >= 0 else len(dims) + options.axis + 1
    last = len(dims) if options.num_axes == -1 else first + options.num_axes
    middle = [dims[first + i] if n == 0 and 0 <= first + i < len(dims) else n for i, n in enumerate(options.shape.dim)]
    shape = [*dims[:first], *middle, *dims[last:]]
    if shape.count(-1) == 1 and 0 not in shape:
        shape[shape.index(-1)] = math.prod(dims) // -math.prod(shape)
    if math.prod(shape) != math.prod(dims) or min(shape, default=1) < 1:
        return node.gives(None)  # it may be written for another batch or picture size
    return _reshaped(node, tuple(shape))


def channel_axis(node: Node) -> int:
    """The axis along which a Concat or a Slice works."""
    kind = node.type.lower()
    options = getattr(node.layer.proto, f"{kind}_param")
    return node.axis(getattr(options, f"{kind}_dim") if options.HasField(f"{kind}_dim") else options.axis)


def _require_alike(node: Node, shapes: list[Shape]) -> None:
    if len({shape[1:] for shape in shapes}) > 1:  # data layers of unknown batch size count as 1
        found = ", ".join(f"'{blob.name}' is {size_text(blob.dims)}" for blob in node.bottoms)
        raise node.layer.error(f"its bottoms do not fit together: {found}. Use a size that the net allows.")


def _concat(node: Node) -> None:
    axis, dims = channel_axis(node), node.input.dims
    _require_alike(node, [(*blob.dims[:axis], 0, *blob.dims[axis + 1 :]) for blob in node.bottoms])
    shape = (
        *dims[:axis],
        sum(math.prod(blob.dims[axis : axis + 1]) for blob in node.bottoms),
        *dims[axis + 1 :],
    )
    node.gives(shape, _joined(node.bottoms) if axis < 2 else ())


def _eltwise(node: Node) -> None:
    _require_alike(node, [blob.dims for blob in node.bottoms])
    node.gives(node.input.shape, _joined(node.bottoms))


def _slice(node: Node) -> None:
    axis, dims, names = channel_axis(node), node.input.dims, node.layer.proto.top
    points = node.layer.proto.slice_param.slice_point or [dims[axis] // len(names) * i for i in range(1, len(names))]
    edges = [0, *points, dims[axis]]
    if len(edges) != len(names) + 1 or any(a >= b for a, b in zip(edges, edges[1:])):
        raise node.layer.error(f"give one rising slice_point below {dims[axis]} between each two tops.")
    for name, begin, end in zip(names, edges, edges[1:]):
        shape = (*dims[:axis], end - begin, *dims[axis + 1 :])
        node.tops.append(Blob(name, shape, node.input.axes if axis < 2 else ()))


def _along(node: Node, axis: int, size: int) -> None:
    dims = node.input.dims
    node.gives((*dims[:axis], size, *dims[axis + 1 :]), node.input.axes if axis < 2 else ())


def _tile(node: Node) -> None:
    axis = node.axis(node.layer.proto.tile_param.axis)
    _along(node, axis, node.input.dims[axis] * node.layer.proto.tile_param.tiles)


def _argmax(node: Node) -> None:
    options = node.layer.proto.argmax_param
    if options.HasField("axis"):
        return _along(node, node.axis(options.axis), options.top_k)
    shape = (node.input.dims[0], 1 + options.out_max_val, options.top_k, *[1] * (len(node.input.dims) - 3))
    return node.gives(shape, node.cover_whole_map())


def _per_channel(node: Node) -> None:
    channels = node.input.dims[1:2] or (1,)
    if node.type == "BatchNorm":
        node.weights = [channels, channels, (1,)]
    else:
        node.weights = [() if node.layer.proto.prelu_param.channel_shared else channels]
    _same(node)


def _scale(node: Node) -> None:
    options, dims = getattr(node.layer.proto, f"{node.type.lower()}_param"), node.input.dims
    if len(node.bottoms) > 1:
        factor, own = node.bottoms[1].dims, 0
    else:
        factor, own = dims[node.axis(options.axis) :][: None if options.num_axes < 0 else options.num_axes], 1
    node.weights = [factor] * (own + (node.type == "Scale" and options.bias_term))
    node.gives(dims, _joined([blob for blob in node.bottoms if blob.dims == dims]))


def _lrn(node: Node) -> None:
    options = node.layer.proto.lrn_param
    if options.norm_region == options.ACROSS_CHANNELS or not _is_map(node.input):
        return _same(node)
    if options.local_size % 2 == 0:
        raise node.layer.error("local_size must be odd.")
    node.windows = (Window(options.local_size, pad=options.local_size // 2),) * 2
    return node.gives_map(node.input.channels, node.slid())


def _edge_pad(node: Node) -> None:
    pad = node.layer.proto.edge_pad_param
    if not _is_map(node.input):
        return node.gives(None)
    sides = zip(node.input.axes, (pad.top, pad.left), (pad.bottom, pad.right))
    axes = tuple(axis.cut(-before, axis.length + before + after) for axis, before, after in sides)
    return node.gives_map(node.input.channels, axes)


def crop_offsets(node: Node) -> list[int]:
    """One offset for each axis that a Crop cuts."""
    options = node.layer.proto.crop_param
    count, given = len(node.input.dims) - node.axis(options.axis), list(options.offset) or [0]
    if len(given) not in (1, count):
        raise node.layer.error(f"give one offset, or one for each of the {count} axes that it cuts.")
    return given * count if len(given) == 1 else given


def _align_crop(node: Node) -> None:
    """FCN's and HED's fork worked offsets out itself, so its files have none; Caffe would take 0."""
    source, reference = node.bottoms
    offsets = [round(axis.cell_at(other.center)) for axis, other in zip(source.axes, reference.axes)]
    fits = all(0 <= at <= have - want for at, have, want in zip(offsets, source.size, reference.size))
    if any(offsets) and fits and all(a.step == b.step for a, b in zip(source.axes, reference.axes)):
        node.layer = replace(node.layer, proto=copy_of(node.layer.proto))
        node.layer.proto.crop_param.offset.extend(offsets[:1] if offsets[0] == offsets[1] else offsets)
        node.note = (
            f"Crop '{node.tops[0].name}' has no offset: using {size_text(offsets)}, which aligns its bottoms. "
            "Stock Caffe would take 0; write the offset into the original too."
        )


def _crop(node: Node) -> None:
    if len(node.bottoms) != 2:
        raise node.layer.error("a Crop takes two bottoms: the blob to cut, and one of the size to cut it to.")
    source, reference = node.bottoms
    node.gives(None)
    if not (_is_map(source) and _is_map(reference)) or not node.tops:
        return
    first = node.axis(node.layer.proto.crop_param.axis)
    if first == 2 and not node.layer.proto.crop_param.offset:
        _align_crop(node)
    offsets = [0] * first + crop_offsets(node)
    shape = source.dims[:first] + reference.dims[first:]
    if any(at + want > have for at, want, have in zip(offsets[1:], shape[1:], source.dims[1:])):
        raise node.layer.error(
            f"{size_text(shape[2:])} cells from offset {size_text(offsets[2:])} do not fit in its "
            f"{size_text(source.size)} input. Correct the offset."
        )
    lengths = [(reference if 2 + i >= first else source).axes[i].length for i in (0, 1)]
    node.gives(shape, tuple(map(Axis.cut, source.axes, offsets[2:], lengths)))


_INFERENCE: dict[str, Callable[[Node], None]] = {
    **dict.fromkeys((*POINTWISE, "MVN", "Softmax"), _same),
    **dict.fromkeys(LOSSES, lambda node: node.gives(())),
    **dict.fromkeys(OPAQUE, _unknown),
    **dict.fromkeys((*CONVOLUTIONS, "Deconvolution", "Im2col"), _convolution),
    **dict.fromkeys(POOLINGS, _pooling),
    **dict.fromkeys(("BatchNorm", "PReLU"), _per_channel),
    **dict.fromkeys(("Bias", "Scale"), _scale),
    "ArgMax": _argmax, "Concat": _concat, "Crop": _crop, "EdgePad": _edge_pad, "Eltwise": _eltwise,
    "Flatten": _flatten, "InnerProduct": _inner_product, "LRN": _lrn, "Reshape": _reshape, "Slice": _slice,
    "Tile": _tile,
}  # fmt: skip
STOCK_TYPES = frozenset((*_INFERENCE, *SOURCES, "Python"))


def infer(layer: Layer, bottoms: list[Blob]) -> Node:
    """Place a layer that has bottoms. One of unknown type is taken to keep its first bottom's shape."""
    node = Node(layer, bottoms)
    rule = _INFERENCE.get(node.type)
    if rule is None:
        node.weights = None
        node.note = f"'{node.name}' is of type {node.type}, which is taken to keep the shape of its input."
        _same(node)
    elif node.type not in LOSSES and not all(blob.shape for blob in bottoms):
        _unknown(node)
    else:
        rule(node)
    return node
