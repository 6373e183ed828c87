"""Caffe's own reader of prototxts calls this, so `caffe.Net` and the `caffe` command read what ecaffe reads."""

import os

import caffe

from ecaffe.caffe.graph import prototxt
from ecaffe.errors import EcaffeError


def read(path: bytes, kind: str) -> bytes:
    """A NetParameter or a SolverParameter, serialized."""
    try:
        if kind == "SolverParameter":
            return bytes(prototxt.read_solver(os.fsdecode(path)).SerializeToString())
        net = prototxt.read(os.fsdecode(path))
        known = set(caffe.layer_type_list())
        for layer in net.layers:
            if layer.fault and layer.proto.type in known:
                raise layer.fault
            net.header.layer.append(layer.proto)
        return bytes(net.header.SerializeToString())
    except EcaffeError as error:
        raise caffe.Error(str(error)) from None
