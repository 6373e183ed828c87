"""The verbs that run a net on pictures."""

from ecaffe.api.arguments import predicting_nodes
from ecaffe.errors import EcaffeError, verb
from ecaffe.files import AnyPath
from ecaffe.graph import graph, prototxt
from ecaffe.runtime import caffemodel, network, pictures
from ecaffe.runtime.caffemodel import Array
from ecaffe.runtime.weights import picture_channels


@verb
def forward(net: AnyPath, weights: AnyPath, image: AnyPath | pictures.Picture) -> dict[str, Array]:
    """Each output of the net for one picture at its own size: a file, or a height x width x RGB array."""
    described, stored = prototxt.read(net), caffemodel.read(weights)
    picture = pictures.given(image, pictures.Reading.of(described))
    nodes = predicting_nodes(
        described, (picture.shape[0], picture.shape[1]), picture_channels(graph.variants(described), stored)
    )
    runner, preprocess = network.Network.fitted(nodes, stored), pictures.Preprocessing.of(described)
    if len(runner.inputs) != 1 or not runner.inputs[0].axes:
        raise EcaffeError(f"{net}: the net takes more than one picture. Feed it through caffe.Net.")
    runner.run({blob.name: preprocess(picture, blob.channels) for blob in runner.inputs})
    return {blob.name: runner[blob.name][0].copy() for blob in network.outputs_of(nodes)}
