"""Upgrades Caffe's V0 and V1 syntax, `input_dim`, and the forks' spellings to today's, on the tree."""

from collections import defaultdict

from ecaffe.caffe.graph.schema import V1LayerParameter
from ecaffe.caffe.graph.syntax import Entry, SyntaxFault, unquote

# V1 names are today's in capitals with underscores, but for these.
_V1_TYPES = {
    "ABSVAL": "AbsVal", "ARGMAX": "ArgMax", "BNLL": "BNLL", "HDF5_DATA": "HDF5Data",
    "HDF5_OUTPUT": "HDF5Output", "IM2COL": "Im2col", "LRN": "LRN", "MVN": "MVN", "RELU": "ReLU",
    "PRELU": "PReLU", "SOFTMAX_LOSS": "SoftmaxWithLoss", "TANH": "TanH",
}  # fmt: skip
_V0_TYPES = {
    "conv": "CONVOLUTION",
    "pool": "POOLING",
    "innerproduct": "INNER_PRODUCT",
    "images": "IMAGE_DATA",
}
_V0_FIELDS = {
    "biasterm": "bias_term", "kernelsize": "kernel_size", "meanfile": "mean_file",
    "batchsize": "batch_size", "cropsize": "crop_size", "shuffle_images": "shuffle",
}  # fmt: skip
_V0_OF_THE_LAYER = {"name", "blobs", "blobs_lr", "weight_decay", "hdf5_output_param"}
_TRANSFORMS = {"scale", "mean_file", "crop_size", "mirror"}
_EQUIV_POOLING_OPTIONS = ("pool", "kernel_size", "stride", "pad")
_V1_PARAM_FIELDS = {
    "param": "name", "blob_share_mode": "share_mode", "blobs_lr": "lr_mult", "weight_decay": "decay_mult",
}  # fmt: skip


def _find(entries: list[Entry], name: str) -> Entry | None:
    return next((entry for entry in entries if entry.name == name), None)


def _from_v0(layer: Entry, inner: Entry) -> list[Entry]:
    """V0 keeps every option in one flat inner block; V1 moved them into TYPE_param."""
    written = _find(inner.block, "type")
    kind = unquote(written) if written else ""
    kind = _V0_TYPES.get(kind, kind.upper())
    entries = [entry for entry in layer.block if entry is not inner] + [Entry("type", kind, inner.line)]
    options = []
    for entry in inner.block:
        if entry.name in _V0_OF_THE_LAYER:
            entries.append(entry)
        elif entry.name != "type":
            name = _V0_FIELDS.get(entry.name, entry.name.removeprefix("det_"))
            options.append(Entry(name, entry.value, entry.line))
    return entries + ([Entry(f"{kind.lower()}_param", options, inner.line)] if options else [])


def _from_v1(layer: Entry) -> Entry:
    inner = _find(layer.block, "layer")
    entries = []
    params: dict[int, list[Entry]] = defaultdict(list)
    seen: dict[str, int] = defaultdict(int)
    for entry in _from_v0(layer, inner) if inner else layer.block:
        if entry.name in _V1_PARAM_FIELDS and isinstance(entry.value, str):
            params[seen[entry.name]].append(Entry(_V1_PARAM_FIELDS[entry.name], entry.value, entry.line))
            seen[entry.name] += 1
        elif entry.name == "type" and not entry.scalar.startswith(("'", '"')):
            kind = entry.scalar
            numbered = {str(number): name for name, number in V1LayerParameter.LayerType.items()}
            kind = numbered.get(kind, kind)
            entries.append(Entry("type", f'"{_V1_TYPES.get(kind, kind.title().replace("_", ""))}"', entry.line))
        elif entry.name != "strict_dim":  # DeepLab's; it only loosens the loading of weights
            entries.append(entry)
    return Entry("layer", entries + [Entry("param", spec, layer.line) for spec in params.values()], layer.line)


def _fold_padding_layers(layers: list[Entry]) -> list[Entry]:
    """V0 pads in a layer of its own, which becomes the `pad` of the window after it."""
    kept = []
    padded: dict[str, tuple[Entry, Entry]] = {}
    for layer in layers:
        bottom, top, options = (_find(layer.block, name) for name in ("bottom", "top", "padding_param"))
        if options and bottom and top:
            padded[unquote(top)] = bottom, options
            continue
        if bottom and unquote(bottom) in padded:
            window = _find(layer.block, "convolution_param") or _find(layer.block, "pooling_param")
            if not window:
                raise SyntaxFault(layer.line, "only a convolution or a pooling may follow a padding layer.")
            source, options = padded[unquote(bottom)]
            bottom.value = source.value
            window.block.extend(options.block)
        kept.append(layer)
    return kept


def _respell_equiv_pooling(layer: Entry) -> None:
    """The paper's authors published EPool as EquivPooling. Its `stride` is the eST, and its window moves by one."""
    kind = _find(layer.block, "type")
    if not kind or not isinstance(kind.value, str) or unquote(kind) != "EquivPooling":
        return
    options = _find(layer.block, "equiv_pooling_param")
    if not options or _find(layer.block, "pooling_param"):
        raise SyntaxFault(kind.line, "EquivPooling takes its options in equiv_pooling_param. Put them there.")
    kind.value = '"EPool"'
    options.name = "pooling_param"
    for entry in options.block:
        if entry.name not in _EQUIV_POOLING_OPTIONS:
            known = ", ".join(_EQUIV_POOLING_OPTIONS)
            raise SyntaxFault(entry.line, f"equiv_pooling_param has no '{entry.name}'. It takes {known}.")
        if entry.name == "stride":
            entry.name = "est"


def _respell(layer: Entry) -> None:
    _respell_equiv_pooling(layer)
    transforms = []
    for options in layer.block:
        if options.name in ("data_param", "image_data_param", "window_data_param"):
            transforms += [entry for entry in options.block if entry.name in _TRANSFORMS]
            options.value = [entry for entry in options.block if entry.name not in _TRANSFORMS]
        elif options.name in ("convolution_param", "pooling_param"):
            for entry in options.block:
                if (options.name, entry.name) == ("convolution_param", "hole"):
                    entry.name = "dilation"
                elif entry.name == "ceil_mode":
                    modes = {
                        "true": "CEIL",
                        "t": "CEIL",
                        "1": "CEIL",
                        "false": "FLOOR",
                        "f": "FLOOR",
                        "0": "FLOOR",
                    }
                    entry.name, entry.value = "round_mode", modes.get(entry.scalar.lower(), entry.scalar)
    if transforms:
        if not (existing := _find(layer.block, "transform_param")):
            existing = Entry("transform_param", [], layer.line)
            layer.block.append(existing)
        existing.block.extend(transforms)


def _input_layer(entries: list[Entry]) -> list[Entry]:
    names = [entry for entry in entries if entry.name == "input"]
    shapes = [Entry("shape", entry.block, entry.line) for entry in entries if entry.name == "input_shape"]
    dims = [Entry("dim", entry.value, entry.line) for entry in entries if entry.name == "input_dim"]
    if not (names or shapes or dims):
        return []
    line = (names or shapes or dims)[0].line
    if (dims and (shapes or len(dims) != 4 * len(names))) or len(shapes) not in (0, len(names)):
        raise SyntaxFault(line, "each input needs one input_shape or four input_dim lines. Count them again.")
    shapes += [Entry("shape", dims[first : first + 4], line) for first in range(0, len(dims), 4)]
    block = [Entry("name", '"input"', line), Entry("type", '"Input"', line)]
    block += [Entry("top", name.value, line) for name in names] + [Entry("input_param", shapes, line)]
    return [Entry("layer", block, line)]


def upgrade(entries: list[Entry]) -> tuple[list[Entry], list[Entry]]:
    """The net's own entries and its layers, in today's syntax."""
    new, old = ([entry for entry in entries if entry.name == name] for name in ("layer", "layers"))
    if new and old:
        raise SyntaxFault(
            max(new[0].line, old[0].line),
            f"'layer' (line {new[0].line}) and the older 'layers' (line {old[0].line}) cannot be mixed. "
            "Write every block in one of the two forms.",
        )
    layers = _input_layer(entries) + (new or _fold_padding_layers([_from_v1(layer) for layer in old]))
    for layer in layers:
        _respell(layer)
    moved = {"layer", "layers", "input", "input_dim", "input_shape"}
    return [entry for entry in entries if entry.name not in moved], layers
