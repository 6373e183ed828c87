"""A layer's window options, in and out of convolution_param and pooling_param."""

from collections.abc import Sequence
from dataclasses import replace

from ecaffe.caffe.graph.prototxt import Layer
from ecaffe.caffe.graph.schema import Message
from ecaffe.geometry import Size, Window

Windows = tuple[Window, ...]  # rows, columns

CONVOLUTIONS = ("Convolution", "EConv")
POOLINGS = ("Pooling", "EPool")
UPPER, LOWER = 1, 2  # of the option `same`


def _read(layer: Layer, options: Message, name: str, default: int | None) -> Size:
    """An option that is given once, twice, or as NAME_h and NAME_w."""
    fields = options.DESCRIPTOR.fields_by_name
    whole = "kernel_size" if name == "kernel" else name
    if fields[whole].is_repeated:
        values = list(getattr(options, whole))
    else:
        values = [getattr(options, whole)] if options.HasField(whole) else []
    halves = [f"{name}_{axis}" for axis in "hw"] if f"{name}_h" in fields else []
    given = [options.HasField(half) for half in halves]
    if any(given):
        lone_pad = name == "pad" and fields[whole].is_repeated  # Caffe takes the other as 0
        if values or not (all(given) or lone_pad):
            raise layer.error(f"give either {whole}, or both {halves[0]} and {halves[1]}.")
        values = [getattr(options, half) for half in halves]
    if not values and default is not None:
        values = [default]
    if len(values) not in (1, 2):
        raise layer.error(f"{whole} is given {len(values)} times. Give it once, or once for each of two axes.")
    if min(values) == 0 and name not in ("pad", "overhang"):
        raise layer.error(f"{whole} is 0. Give 1 or more.")
    return values[0], values[-1]


def read_est(layer: Layer, options: Message) -> Size:
    return _read(layer, options, "est", 1)


def write_est(options: Message, est: Sequence[int]) -> None:
    for name in ("est", "est_h", "est_w"):
        options.ClearField(name)
    if est[0] != est[1]:
        options.est_h, options.est_w = est
    elif est[0] > 1:
        options.est = est[0]


def _has(options: Message, name: str) -> bool:
    return any(options.HasField(name + suffix) for suffix in ("", "_h", "_w"))


def convolution_windows(layer: Layer) -> Windows:
    options = layer.proto.convolution_param
    if _has(options, "est") and layer.proto.type != "EConv":
        raise layer.error('est needs type: "EConv".')
    if _has(options, "overhang") and layer.proto.type != "EConv":
        raise layer.error('overhang needs type: "EConv".')
    defaults = {"kernel": None, "stride": 1, "pad": 0, "est": 1, "dilation": 1, "overhang": 0}
    return tuple(Window(*axis) for axis in zip(*(_read(layer, options, *item) for item in defaults.items())))


def pooling_windows(layer: Layer) -> Windows:
    options = layer.proto.pooling_param
    dense = layer.proto.type == "EPool"
    if not dense and (_has(options, "est") or _has(options, "overhang")):
        raise layer.error('est and overhang need type: "EPool".')
    if not dense and not options.count_padding:
        raise layer.error('count_padding needs type: "EPool".')
    defaults = {"kernel": None, "stride": 1, "pad": 0, "est": 1, "overhang": 0}
    axes = list(zip(*(_read(layer, options, *item) for item in defaults.items())))
    rounds_up = options.round_mode == options.CEIL and not _has(options, "overhang")
    # Stock Pooling drops a last window that starts past the input only if it has some padding.
    clipped = dense or any(pad for _, _, pad, _, _ in axes)
    windows = tuple(
        Window(kernel, stride, pad, est, 1, (stride - 1) * est if rounds_up else overhang, clipped)
        for kernel, stride, pad, est, overhang in axes
    )
    if any(window.pad > window.span for window in windows):
        raise layer.error("the pad is so large that a window holds only padding. Make it smaller.")
    return windows


def same_padded(window: Window, size: int, upper: bool) -> Window:
    """Padded for ceil(size / stride) outputs. An odd position goes after the input if `upper`, else before it."""
    total = max((size - 1) // window.stride * window.stride + window.span + 1 - size, 0)
    before = total // 2 if upper else total - total // 2
    return replace(window, pad=before, overhang=total - 2 * before)


def options_of(proto: Message) -> Message:
    return proto.pooling_param if proto.type in POOLINGS else proto.convolution_param


def at_size(layer: Layer, windows: Windows, size: Size) -> Windows:
    """The windows, with the padding that the option `same` gives this input."""
    options = options_of(layer.proto)
    if not options.same:
        return windows
    given = {field.name.removesuffix("_h").removesuffix("_w") for field, _ in options.ListFields()}
    if layer.proto.type not in ("EConv", "EPool") or given & {"pad", "overhang"}:
        raise layer.error('same needs type: "EConv" or "EPool", and no pad or overhang.')
    return tuple(same_padded(window, length, options.same == UPPER) for window, length in zip(windows, size))


def write_windows(options: Message, windows: Windows) -> None:
    """Replace the window in convolution_param or pooling_param, leaving out what is the default."""
    fields = options.DESCRIPTOR.fields_by_name
    pooling = "pool" in fields
    # An unset overhang means (stride - 1) * est, and an explicit stride of 1 is worth seeing.
    unset_overhang = None if any(window.stride > 1 for window in windows) else 0
    defaults: dict[str, int | None] = {"kernel": None, "stride": None if pooling else 1, "pad": 0, "est": 1}
    defaults |= {"overhang": unset_overhang} if pooling else {"dilation": 1, "overhang": 0}
    for name, default in defaults.items():
        whole = "kernel_size" if name == "kernel" else name
        for old in {whole, f"{name}_h", f"{name}_w"} & set(fields):
            options.ClearField(old)
        rows, cols = (getattr(window, name) for window in windows)
        if rows == cols == default:
            continue
        if rows != cols and f"{name}_h" in fields:
            setattr(options, f"{name}_h", rows)
            setattr(options, f"{name}_w", cols)
        elif fields[whole].is_repeated:
            getattr(options, whole).extend([rows] if rows == cols else [rows, cols])
        else:
            setattr(options, whole, rows)
    options.ClearField("same")
    if pooling:
        options.ClearField("round_mode")
        options.ClearField("global_pooling")
