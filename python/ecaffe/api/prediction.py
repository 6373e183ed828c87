"""The verbs that run a net on pictures."""

from ecaffe.api.arguments import predicting_nodes
from ecaffe.errors import EcaffeError, verb
from ecaffe.files import AnyPath
from ecaffe.graph import graph, prototxt
from ecaffe.graph.geometry import Size
from ecaffe.inference.predictor import Engine, Predictor
from ecaffe.runtime import caffemodel, pictures
from ecaffe.runtime.caffemodel import Array
from ecaffe.runtime.planned import WEIGHT_BUDGET
from ecaffe.runtime.weights import picture_channels


def _predictor(net: prototxt.NetFile, weights: AnyPath, size: Size | None, precision: str, budget: int) -> Predictor:
    stored = caffemodel.read(weights)
    nodes = predicting_nodes(net, size, picture_channels(graph.variants(net), stored))
    return Predictor(Engine(net, nodes, stored, precision, budget))


@verb
def load(net: AnyPath, weights: AnyPath, precision: str = "float32", *, budget: int = WEIGHT_BUDGET) -> Predictor:
    """Plan a net once, to predict many times.

    `precision` is 'float32' or 'bfloat16'. Packed copies of the weights take at most `budget` bytes.
    """
    if not isinstance(budget, int) or not 0 <= budget < 2**62:
        raise EcaffeError(f"The budget is {budget!r}. Give a whole number of bytes, 0 or more.")
    return _predictor(prototxt.read(net), weights, None, precision, budget)


@verb
def forward(net: AnyPath, weights: AnyPath, image: AnyPath | pictures.Picture) -> dict[str, Array]:
    """Each output of the net for one picture at its own size: a file, or a height x width x RGB array."""
    described = prototxt.read(net)
    size = pictures.given(image, pictures.Reading.of(described)).shape
    return _predictor(described, weights, (size[0], size[1]), "float32", WEIGHT_BUDGET)(image)
