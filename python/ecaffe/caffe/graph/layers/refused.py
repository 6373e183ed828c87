"""Stock types that have no dense form, each with the reason."""

from ecaffe.caffe.graph.node import LayerType, Node, infer_same, infer_unknown
from ecaffe.caffe.graph.rewrite import declare


def _infer_python(node: Node) -> None:
    node.weights = None
    node.note = f"'{node.name}' is of type Python, which is taken to keep the shape of its input."
    infer_same(node)


def _opaque(names: str, refusal: str) -> None:
    declare(names, LayerType(infer_unknown, role="opaque"), refusal)


_SUMS = "sums over the whole map, which has other positions once it is dense"
declare("MVN", LayerType(infer_same), _SUMS)
_opaque("Reduction", _SUMS)
_opaque("SPP", "has bins that depend on the size of the map")
_opaque("LSTM LSTMUnit RNN", "reads each map as one vector in a sequence")
_opaque("Embed", "turns positions into a new last axis")
_opaque("BatchReindex Filter", "picks samples by a selector that would now vary with position")
_opaque("HDF5Output", "would store maps of another size")
declare(
    "Python",
    LayerType(_infer_python),
    "can do anything; `--pointwise Python` vouches that it treats each position alone",
)
