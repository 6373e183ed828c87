"""Layers that slide a window.

    Convolution(kernel k, stride s, pad p)  ->  EConv(kernel k, stride 1, pad p*eST, est eST)
    Pooling(kernel k, stride s, pad p)      ->  EPool(kernel k, stride 1, pad p*eST, est eST, overhang)

The layers after them step s times further. InnerProduct, global pooling and Flatten are windows as
large as the original's map.
"""

from dataclasses import replace

from ecaffe.graph.geometry import Axis, Blob, Lattice, Window, pair_text, size_text
from ecaffe.graph.rewrite import Rewrite, Twin
from ecaffe.graph.schema import Message
from ecaffe.graph.shapes import LARGEST
from ecaffe.graph.windows import Windows, write_windows


def describe(kind: str, windows: Windows) -> str:
    parts = [kind]
    for name, default in {"kernel": 0, "stride": 0, "pad": 0, "est": 1}.items():
        values = [getattr(window, name) for window in windows]
        if values != [default] * 2:
            parts.append(f"{name} {pair_text(values)}")
    return ", ".join(parts)


def _same_padded(rewrite: Rewrite, window: Window, dense: Window, before: Axis, twin: Axis) -> Window:
    """The paper's form: pad to keep the size, and hang over no further than the original's cells need."""
    lattice, pooling = Lattice.between(before, twin), rewrite.node.type in ("Pooling", "EPool")
    pad = max(dense.pad, dense.span // 2) if lattice.est > 1 else dense.pad
    last_start = (before.slide(window).size - 1) * window.stride - window.pad
    needed = lattice.cell(last_start) + dense.span + 1 - twin.size - pad
    keeps_size = dense.span - 2 * pad if lattice.est > 1 else 0
    # Where the original reads padding, the dense net must not have a cell of its own.
    past_end = last_start + window.span - before.size
    averages = pooling and rewrite.node.layer.proto.pooling_param.pool != 0
    if rewrite.input.exact and (
        (window.pad and lattice.cell(-1) >= 0)
        or (past_end >= 0 and lattice.cell(before.size) < twin.size)
        or (averages and past_end >= window.pad and lattice.cell(before.size + window.pad) < twin.size + pad)
        or (needed > 0 and not pooling)
        or lattice.cell(-window.pad) + pad < 0
        or (lattice.cell(-window.pad) + pad) % dense.stride
    ):
        raise rewrite.refusal("with --padding same its borders would differ", "Leave out --padding same.")
    return replace(dense, pad=pad, overhang=max(needed, keeps_size, 0) if pooling else 0)


def dense_windows(rewrite: Rewrite, source: Twin, windows: Windows) -> Windows:
    result = []
    for axis, (window, est) in enumerate(zip(windows, source.est)):
        dense = replace(
            window,
            stride=1 if rewrite.removed[axis] else window.stride,
            pad=window.pad * est,
            est=window.est * est,
            overhang=window.overhang * est,
        )
        if max(dense.span, dense.spacing, dense.pad, dense.overhang) > LARGEST:
            raise rewrite.refusal("its window would pass Caffe's limit on sizes")
        if rewrite.same_padding:
            dense = _same_padded(rewrite, window, dense, source.original.axes[axis], source.dense.axes[axis])
        elif source.lattices[axis].offset % dense.stride:
            raise rewrite.refusal("its stride would miss the original's cells", "Remove its stride too.")
        result.append(dense)
    return tuple(result)


def _prepare_window(rewrite: Rewrite) -> None:
    if not rewrite.node.windows or len(rewrite.inputs) > 1:
        raise rewrite.refusal("it does not slide over the rows and columns of one bottom")
    if rewrite.node.whole_map and not rewrite.size_is_known:
        raise rewrite.refusal(
            "its window depends on the input's size, which the net does not state",
            "Give the size that the net was trained at (--size HxW).",
        )
    twin = rewrite.input
    if not twin.exact:  # a removed upsampler's output reached further than its input does
        before = [max(-lattice.cell(0), 0) for lattice in twin.lattices]
        ends = zip(twin.lattices, twin.original.size, twin.dense.size)
        after = [max(lattice.cell(size - 1) + 1 - have, 0) for lattice, size, have in ends]
        why = "repeats the edge, out to where the original's map ends"
        rewrite.inputs[0] = replace(twin, dense=rewrite.edge_pad(twin.dense, before, after, why))


def _as_convolution(proto: Message, windows: Windows) -> None:
    if all(window.kernel == 1 for window in windows):  # one tap has no spacing
        windows = tuple(replace(window, est=1) for window in windows)
    proto.type = "EConv" if any(window.est > 1 for window in windows) else "Convolution"
    write_windows(proto.convolution_param, windows)


def densify_convolution(rewrite: Rewrite) -> None:
    """EConv; a stride that goes becomes 1"""
    _prepare_window(rewrite)
    old, proto = rewrite.node.windows, rewrite.proto()
    new = dense_windows(rewrite, rewrite.input, old)
    if all(a.kernel == 1 and (a.stride, a.pad) == (b.stride, b.pad) for a, b in zip(old, new)):
        return rewrite.keep()
    _as_convolution(proto, new)
    return rewrite.finish(proto, was=describe(rewrite.node.type, old))


def refuse_empty_windows(rewrite: Rewrite) -> None:
    """With a kernel below its stride and no pad, stock Pooling can end on a window with nothing in it."""
    node = rewrite.node
    for window, before, after in zip(node.windows, node.input.axes, node.tops[0].axes):
        if (after.size - 1) * window.stride - window.pad >= before.size:
            raise rewrite.refusal(
                "its last window lies wholly outside its input, where Caffe gives no real value",
                "Give it round_mode: FLOOR, or use another --size.",
            )


def densify_pooling(rewrite: Rewrite) -> None:
    """EPool, max or average, with the overhang of its rounding; a global one over the original's map"""
    _prepare_window(rewrite)
    node, proto = rewrite.node, rewrite.proto()
    if proto.pooling_param.pool == proto.pooling_param.STOCHASTIC or len(node.tops) > 1:
        raise rewrite.refusal("EPool does max and average pooling, with no mask as a second top")
    proto.type = "EPool"
    write_windows(proto.pooling_param, dense_windows(rewrite, rewrite.input, node.windows))
    was = f"global Pooling over {size_text(node.input.size)}" if node.whole_map else describe(node.type, node.windows)
    rewrite.finish(proto, was=was)


def _unflattened(rewrite: Rewrite) -> Twin:
    """The input, or the map behind it if its Flatten was dropped."""
    twin = rewrite.input
    maker = rewrite.graph.makers[twin.original.key]
    while twin.original.name != twin.dense.name and maker.type in ("Flatten", "Reshape"):
        twin = replace(twin, original=maker.input)
        maker = rewrite.graph.makers[twin.original.key]
    return twin


def inner_product_as_convolution(proto: Message, windows: Windows) -> None:
    for field, value in proto.inner_product_param.ListFields():
        if field.name.endswith("_filler"):
            getattr(proto.convolution_param, field.name).CopyFrom(value)
        elif field.name in ("num_output", "bias_term"):
            setattr(proto.convolution_param, field.name, value)
    proto.ClearField("inner_product_param")
    _as_convolution(proto, windows)


def densify_inner_product(rewrite: Rewrite) -> None:
    """a convolution over the original's map, with the weights reshaped"""
    _prepare_window(rewrite)
    source, proto = _unflattened(rewrite), rewrite.proto()
    inner_product_as_convolution(proto, dense_windows(rewrite, source, tuple(map(Window, source.original.size))))
    rewrite.finish(proto, was=f"InnerProduct over {size_text(source.original.dims[1:])}")


def _as_im2col(rewrite: Rewrite) -> None:
    """Im2col orders channels and taps as Flatten does. It knows eST as dilation."""
    windows = dense_windows(rewrite, rewrite.input, rewrite.node.windows)
    proto = rewrite.proto()
    proto.type = "Im2col"
    proto.ClearField("flatten_param")
    proto.ClearField("reshape_param")
    write_windows(proto.convolution_param, tuple(replace(w, dilation=w.spacing, est=1) for w in windows))
    rewrite.finish(proto, was=describe(rewrite.node.type, rewrite.node.windows))


def densify_im2col(rewrite: Rewrite) -> None:
    """dilated by eST"""
    _prepare_window(rewrite)
    _as_im2col(rewrite)


def densify_flatten(rewrite: Rewrite) -> None:
    """dropped before an InnerProduct, else Im2col; a Reshape only if it flattens"""
    if not rewrite.node.whole_map:
        raise rewrite.refusal(f"this {rewrite.node.type} moves cells away from their positions")
    _prepare_window(rewrite)
    if rewrite.readers and all(layer.proto.type == "InnerProduct" for layer in rewrite.readers):
        return rewrite.give([rewrite.input.dense])
    return _as_im2col(rewrite)


def densify_lrn(rewrite: Rewrite) -> None:
    """kept across channels; within a channel, spelled out as Power, EPool, Power and Eltwise"""
    node = rewrite.node
    if not node.windows:
        return rewrite.keep()
    options, x = node.layer.proto.lrn_param, rewrite.input.dense
    why = f"part of the within-channel LRN {node.name}"
    pool = type(node.layer.proto.pooling_param)(pool="AVE")
    write_windows(pool, dense_windows(rewrite, rewrite.input, node.windows))
    factor: Blob = rewrite.insert("square", "Power", [x], why, power_param={"power": 2})
    factor = rewrite.insert("mean", "EPool", [factor], why, pooling_param=pool)
    power = {"power": -options.beta, "scale": options.alpha, "shift": 1}
    factor = rewrite.insert("factor", "Power", [factor], why, power_param=power)
    proto = rewrite.proto([x, factor])
    proto.type = "Eltwise"
    proto.ClearField("lrn_param")
    proto.ClearField("propagate_down")
    proto.eltwise_param.operation = proto.eltwise_param.PROD
    return rewrite.finish(proto, [x, factor], was=f"LRN within a channel, local_size {options.local_size}")
