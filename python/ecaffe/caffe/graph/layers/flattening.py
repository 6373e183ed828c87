"""InnerProduct, Flatten and Reshape: windows as large as the original's map."""

import math
from dataclasses import replace

from ecaffe.caffe.graph.layers.convolution import as_convolution, as_im2col
from ecaffe.caffe.graph.layers.sliding import dense_windows, prepare_window
from ecaffe.caffe.graph.node import LayerType, Node, Shape
from ecaffe.caffe.graph.rewrite import Rewrite, Twin, declare
from ecaffe.caffe.graph.schema import Message
from ecaffe.caffe.graph.windows import Windows
from ecaffe.geometry import Window, size_text


def infer_inner_product(node: Node) -> None:
    options = node.layer.proto.inner_product_param
    dims = node.input.dims
    axis = node.axis(options.axis)
    outputs = options.num_output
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


def infer_flatten(node: Node) -> None:
    options = node.layer.proto.flatten_param
    dims = node.input.dims
    first, last = node.axis(options.axis), node.axis(options.end_axis) + 1
    _reshaped(node, (*dims[:first], math.prod(dims[first:last]), *dims[last:]))


def infer_reshape(node: Node) -> None:
    options = node.layer.proto.reshape_param
    dims = node.input.dims
    first = options.axis if options.axis >= 0 else len(dims) + options.axis + 1
    last = len(dims) if options.num_axes == -1 else first + options.num_axes
    middle = [dims[first + i] if n == 0 and 0 <= first + i < len(dims) else n for i, n in enumerate(options.shape.dim)]
    shape = [*dims[:first], *middle, *dims[last:]]
    if shape.count(-1) == 1 and 0 not in shape:
        shape[shape.index(-1)] = math.prod(dims) // -math.prod(shape)
    if math.prod(shape) != math.prod(dims) or min(shape, default=1) < 1:
        return node.gives(None)  # it may be written for another batch or image size
    return _reshaped(node, tuple(shape))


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
    as_convolution(proto, windows)


def densify_inner_product(rewrite: Rewrite) -> None:
    """a convolution over the original's map, with the weights reshaped"""
    prepare_window(rewrite)
    source = _unflattened(rewrite)
    proto = rewrite.proto()
    inner_product_as_convolution(proto, dense_windows(rewrite, source, tuple(map(Window, source.original.size))))
    rewrite.finish(proto, was=f"InnerProduct over {size_text(source.original.dims[1:])}")


def densify_flatten(rewrite: Rewrite) -> None:
    """dropped before an InnerProduct, else Im2col; a Reshape only if it flattens"""
    if not rewrite.node.whole_map:
        raise rewrite.refusal(f"this {rewrite.node.type} moves positions away from their positions")
    prepare_window(rewrite)
    if rewrite.readers and all(layer.proto.type == "InnerProduct" for layer in rewrite.readers):
        return rewrite.give([rewrite.input.dense])
    return as_im2col(rewrite)


declare("InnerProduct", LayerType(infer_inner_product, seeding="filters"), densify_inner_product)
declare("Flatten", LayerType(infer_flatten), densify_flatten)
declare("Reshape", LayerType(infer_reshape), densify_flatten)
