"""Makes imported layers read as a person would have written them."""

from collections import Counter
from collections.abc import Mapping

from ecaffe.caffe.graph.node import TYPES, Node
from ecaffe.caffe.graph.prototxt import Layer
from ecaffe.caffe.graph.schema import LayerParameter

# Their backward passes never read their tops, so a layer after them may overwrite those.
_LEAVE_THEIR_TOPS = ("BatchNorm", "Bias", "Convolution", "Deconvolution", "EConv", "InnerProduct", "LayerNorm", "Scale")


def _leaves_its_top(node: Node) -> bool:
    is_sum = node.type == "Eltwise" and node.layer.proto.eltwise_param.operation == node.layer.proto.eltwise_param.SUM
    return is_sum or node.type in _LEAVE_THEIR_TOPS


def tidied(nodes: list[Node], outputs: Mapping[str, str]) -> list[Layer]:
    """Layers work in place where they may, which saves memory. `outputs` has the file's name for each output blob."""
    readers = Counter(blob.name for node in nodes for blob in node.bottoms)
    makers = {top.name: node for node in nodes for top in node.tops}
    renamed = dict(outputs)
    for node in nodes:
        if not TYPES[node.type].in_place or len(node.bottoms) != 1 or node.tops[0].name in outputs:
            continue
        name = node.input.name
        if readers[name] == 1 and name not in outputs and _leaves_its_top(makers[name]):
            renamed[node.tops[0].name] = renamed.get(name, name)
    layers = []
    for node in nodes:
        proto = node.layer.proto
        for names in (proto.bottom, proto.top):
            names[:] = [renamed.get(name, name) for name in names]
        layers.append(node.layer)
        for top in node.tops:
            if not readers[top.name] and top.name not in outputs:  # a part of a Slice that nothing reads
                silence = LayerParameter(name=f"{top.name}/unused", type="Silence", bottom=[top.name])
                layers.append(Layer(silence, node.layer.source))
    return layers
