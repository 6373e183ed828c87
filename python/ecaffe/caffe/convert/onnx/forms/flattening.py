"""Matrix products, and the operators that only change how a tensor is viewed."""

import math
from dataclasses import replace

import numpy as np

from ecaffe.arrays import Array
from ecaffe.caffe.convert.onnx.reader import Operator, Unsupported, reads
from ecaffe.caffe.convert.onnx.values import Value
from ecaffe.caffe.convert.onnx.writer import Writer, no_form, writes
from ecaffe.caffe.graph.node import Node


@writes("InnerProduct")
def write_inner_product(w: Writer, node: Node, x: str) -> str:
    options = node.layer.proto.inner_product_param
    if node.axis(options.axis) != 1:
        raise no_form(node, "an InnerProduct from another axis than 1")
    return w.op("Gemm", w.op("Flatten", x), *w.weights[node.name], transB=int(not options.transpose))


def _product(op: Operator, matrix: Array, bias: list[Array]) -> Value:
    """`matrix` is outputs x inputs."""
    x = op.value(0)
    options = {"num_output": len(matrix)} | ({} if bias else {"bias_term": False})
    if x.channel_axis() == len(x.shape) - 1 and len(x.shape) > 2 and len(x.blob.dims) == 4:  # on each position
        weights = [matrix[..., None, None], *bias]
        return x.like(op.add("Convolution", [x], weights, convolution_param=options | {"kernel_size": [1]}), -1)
    if math.prod(x.shape[:-1]) != x.batch or x.shape[-1] != matrix.shape[1]:
        raise Unsupported("it mixes other axes than the channels, or than a whole map")
    y = op.add("InnerProduct", [x], [x.in_blob_order(matrix), *bias], inner_product_param=options)
    return replace(y, shape=(*x.shape[:-1], len(matrix)))


@reads("Gemm")
def read_gemm(op: Operator) -> Value:
    if op.get("transA"):
        raise Unsupported("it transposes its input")
    matrix = op.weights(1) if op.get("transB") else op.weights(1).T
    bias = [np.broadcast_to(op.weights(2).ravel(), len(matrix)) * np.float32(op.get("beta", 1))] if op.has(2) else []
    return _product(op, matrix * np.float32(op.get("alpha", 1)), bias)


@reads("MatMul")
def read_matmul(op: Operator) -> Value:
    if op.constant(1).ndim != 2:
        raise Unsupported("its second input is no matrix")
    return _product(op, op.weights(1).T, [])


@writes("Flatten Reshape")
def write_reshape(w: Writer, node: Node, x: str) -> str:
    return w.op("Reshape", x, [-1, *node.tops[0].dims[1:]])


@reads("Flatten Reshape Squeeze Unsqueeze")
def read_reshape(op: Operator) -> Value:
    """No layer is needed until an operator that computes reads the result."""
    return replace(op.value(0), shape=op.output_shape())


@reads("Transpose")
def read_transpose(op: Operator) -> Value:
    x = op.value(0)
    turned = x.transposed(op.get("perm") or range(len(x.shape))[::-1])
    if turned is None:
        raise Unsupported("it moves parts of rows or columns, as a pixel shuffle or attention does")
    return turned
