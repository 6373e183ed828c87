"""The rule, or the reason that there is none, for every layer type.

A rule's docstring is its line in the manual's table of layers.
"""

from collections.abc import Callable

from ecaffe.graph import shapes
from ecaffe.graph.rewrite import Rewrite
from ecaffe.graph.rules import heads, joins, pointwise, upsampling, windows

RULES: dict[str, Callable[[Rewrite], None]] = {
    **dict.fromkeys(("Convolution", "EConv"), windows.densify_convolution),
    **dict.fromkeys(("Pooling", "EPool"), windows.densify_pooling),
    "InnerProduct": windows.densify_inner_product,
    **dict.fromkeys(("Flatten", "Reshape"), windows.densify_flatten),
    "Im2col": windows.densify_im2col,
    "LRN": windows.densify_lrn,
    **dict.fromkeys((*shapes.POINTWISE, "PReLU", "Silence"), pointwise.keep_pointwise),
    "BatchNorm": pointwise.keep_batch_norm,
    **dict.fromkeys(("Bias", "Scale"), pointwise.keep_scale),
    **dict.fromkeys(("ArgMax", "Slice", "Softmax", "Tile"), pointwise.keep_on_channels),
    **dict.fromkeys(("Concat", "Eltwise"), joins.densify_join),
    "Crop": joins.densify_crop,
    "EdgePad": joins.densify_edge_pad,
    "Deconvolution": upsampling.densify_deconvolution,
    **dict.fromkeys(shapes.LOSSES, heads.densify_loss),
}

REFUSALS: dict[str, str] = {
    **dict.fromkeys(shapes.SOURCES, "takes no input, so it can only come before the dense region"),
    **dict.fromkeys(("MVN", "Reduction"), "sums over the whole map, which has other cells once it is dense"),
    "SPP": "has bins that depend on the size of the map",
    **dict.fromkeys(("LSTM", "LSTMUnit", "RNN"), "reads each map as one vector in a sequence"),
    "Embed": "turns cells into a new last axis",
    **dict.fromkeys(("BatchReindex", "Filter"), "picks samples by a selector that would now vary with position"),
    "HDF5Output": "would store maps of another size",
    "Python": "can do anything; `--pointwise Python` vouches that it treats each position alone",
}
