"""Heads that give one answer for an image: the mean of the predictions at every position."""

from dataclasses import replace

from ecaffe.caffe.graph import graph, sources
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.graph.schema import copy_of
from ecaffe.caffe.graph.windows import write_windows
from ecaffe.caffe.nets.builder import Builder
from ecaffe.geometry import Size, Window


def _extending(net: NetFile) -> Builder:
    return Builder(replace(net, layers=list(net.layers)), net.layers[-1].proto.top[0])


def at_size(net: NetFile, size: Size) -> NetFile:
    source = replace(net.layers[0], proto=copy_of(net.layers[0].proto))
    sources.resize_source(source, sources.declared_size(source), size)
    return replace(net, layers=[source, *net.layers[1:]])


def with_scores(trunk: NetFile, outputs: int, crop: int, rate: float) -> NetFile:
    """One prediction for an image of the crop's size, and a map of them for a larger one."""
    head = _extending(trunk)
    size = graph.resolve(trunk, (crop, crop)).outputs[-1].size
    if size != (1, 1):
        head.pool("crop_average", 1, 1, pool="AVE")
        write_windows(head.net.layers[-1].proto.pooling_param, tuple(map(Window, size)))
    head.conv("scores", outputs, Window(1), filler=None, rate=rate)
    return head.net


def has_head(net: NetFile) -> bool:
    """Whether it ends as a net for age does, or in a mean of probabilities."""
    before, last = (layer.proto for layer in (net.layers * 2)[-2:])
    return bool(last.type == "TanH" or (before.type == "Softmax" and last.pooling_param.global_pooling))


def scores_only(net: NetFile) -> NetFile:
    """Without what the functions below add."""
    layers = list(net.layers)
    while layers[1:] and (
        layers[-1].proto.type in ("Softmax", "TanH") or layers[-1].proto.pooling_param.global_pooling
    ):
        layers.pop()
    return replace(net, layers=layers)


def averaged(net: NetFile) -> NetFile:
    head = _extending(net)
    if len(graph.resolve(net).outputs[-1].dims) == 4:
        head.add(f"{head.top}_average", "Pooling", pooling_param={"pool": "AVE", "global_pooling": True})
    return head.net


def ending_in(net: NetFile, name: str, kind: str) -> NetFile:
    head = _extending(net)
    head.add(name, kind)
    return head.net
