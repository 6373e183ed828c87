"""What the dense rules of all layers that slide a window share.

    Convolution(kernel k, stride s, pad p)  ->  EConv(kernel k, stride 1, pad p*eST, est eST)
    Pooling(kernel k, stride s, pad p)      ->  EPool(kernel k, stride 1, pad p*eST, est eST, overhang)

The layers after them step s times further. InnerProduct, global pooling and Flatten are windows as
large as the original's map.
"""

from dataclasses import replace

from ecaffe.caffe.graph.node import LARGEST
from ecaffe.caffe.graph.rewrite import Rewrite, Twin
from ecaffe.caffe.graph.windows import Windows
from ecaffe.geometry import Axis, Lattice, Window, pair_text


def describe(kind: str, windows: Windows) -> str:
    parts = [kind]
    for name, default in {"kernel": 0, "stride": 0, "pad": 0, "est": 1}.items():
        values = [getattr(window, name) for window in windows]
        if values != [default] * 2:
            parts.append(f"{name} {pair_text(values)}")
    return ", ".join(parts)


def _same_padded(rewrite: Rewrite, window: Window, dense: Window, before: Axis, twin: Axis) -> Window:
    """The paper's form: pad to keep the size, and hang over no further than the original's positions need."""
    lattice = Lattice.between(before, twin)
    pooling = rewrite.node.type in ("Pooling", "EPool")
    pad = max(dense.pad, dense.span // 2) if lattice.est > 1 else dense.pad
    last_start = (before.slide(window).size - 1) * window.stride - window.pad
    needed = lattice.position(last_start) + dense.span + 1 - twin.size - pad
    keeps_size = dense.span - 2 * pad if lattice.est > 1 else 0
    # Where the original reads padding, the dense net must not have a position of its own.
    past_end = last_start + window.span - before.size
    averages = pooling and rewrite.node.layer.proto.pooling_param.pool != 0
    if rewrite.input.exact and (
        (window.pad and lattice.position(-1) >= 0)
        or (past_end >= 0 and lattice.position(before.size) < twin.size)
        or (averages and past_end >= window.pad and lattice.position(before.size + window.pad) < twin.size + pad)
        or (needed > 0 and not pooling)
        or (window.overhang and not pooling)
        or lattice.position(-window.pad) + pad < 0
        or (lattice.position(-window.pad) + pad) % dense.stride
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
            raise rewrite.refusal("its stride would miss the original's positions", "Remove its stride too.")
        result.append(dense)
    return tuple(result)


def prepare_window(rewrite: Rewrite) -> None:
    if not rewrite.node.windows or len(rewrite.inputs) > 1:
        raise rewrite.refusal("it does not slide over the rows and columns of one bottom")
    if rewrite.node.whole_map and not rewrite.size_is_known and rewrite.node not in rewrite.graph.statistics:
        raise rewrite.refusal(
            "its window depends on the input's size, which the net does not state",
            "Give the size that the net was trained at (--size HxW).",
        )
    twin = rewrite.input
    if not twin.exact:  # a removed upsampler's output reached further than its input does
        before = [max(-lattice.position(0), 0) for lattice in twin.lattices]
        ends = zip(twin.lattices, twin.original.size, twin.dense.size)
        after = [max(lattice.position(size - 1) + 1 - have, 0) for lattice, size, have in ends]
        why = "repeats the edge, out to where the original's map ends"
        rewrite.inputs[0] = replace(twin, dense=rewrite.edge_pad(twin.dense, before, after, why))
