"""The size and the layers at which the verbs take a prototxt."""

from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.node import Node
from ecaffe.caffe.runtime import network
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Size


def stated_size(net: prototxt.NetFile) -> Size | None:
    """The --size that a dense net was made with."""
    size = net.records.get("input", {}).get("size")
    valid = isinstance(size, list) and len(size) == 2 and all(isinstance(n, int) and n > 0 for n in size)
    return (size[0], size[1]) if size and valid else None


def predicting_nodes(net: prototxt.NetFile, size: Size | None, channels: dict[str, int]) -> list[Node]:
    nodes = network.predicting(graph.resolve(net, size or stated_size(net), channels).nodes)
    if not nodes:
        raise EcaffeError(f"{net.source}: no layer works on an image. Give the deploy prototxt.")
    return nodes
