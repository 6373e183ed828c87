"""The verbs that run a net on images."""

import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from ecaffe import files, images
from ecaffe.api.configs.applying import ForwardConfig
from ecaffe.api.net_arguments import predicting_nodes
from ecaffe.api.verbs import verb
from ecaffe.arrays import Array
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.inference.predictor import Predictor, Runner
from ecaffe.caffe.runtime import caffemodel
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import image_channels
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath
from ecaffe.geometry import Size


def _stamp(path: AnyPath) -> tuple[int, int] | None:
    with suppress(OSError):
        return os.stat(path).st_size, os.stat(path).st_mtime_ns
    return None


def _made(
    net: NetFile, stored: Weights, size: Size | None, precision: str, budget: int | None, content: Callable[[], bytes]
) -> Predictor:
    nodes = predicting_nodes(net, size, image_channels(graph.variants(net), stored))
    runner = Runner(net, nodes, stored, precision, budget)
    source = stored.source
    net = replace(net, records=net.records | {"preprocessing": runner.preprocessing.record()})
    return Predictor(runner, lambda: (unpickled, (net.text(), net.source, content(), source, precision, budget)))


def unpickled(
    text: str, net_source: str, content: bytes, weights_source: str, precision: str, budget: int | None
) -> Predictor:
    """Pickles name this function."""
    net = prototxt.parse(text, net_source)
    stored = caffemodel.parse(content, weights_source)
    stored.preprocessing = None  # the text has the one that was in use
    return _made(net, stored, None, precision, budget, lambda: content)


def _predictor(net: NetFile, weights: AnyPath, size: Size | None, precision: str, budget: int | None) -> Predictor:
    path = files.real(weights)
    stamp = _stamp(weights)

    def content() -> bytes:
        """A predictor keeps only its folded weights, so a pickle takes them from their file."""
        if _stamp(path) != stamp:
            raise EcaffeError(
                f"{path}: it has changed since, so the predictor cannot be pickled. Call ecaffe.load again."
            )
        return path.read_bytes()

    return _made(net, caffemodel.read(weights), size, precision, budget, content)


def load_predictor(net: AnyPath, weights: AnyPath, precision: str, budget: int | None) -> Predictor:
    return _predictor(prototxt.read(net), weights, None, precision, budget)


@verb(ForwardConfig)
def forward(config: ForwardConfig) -> dict[str, Array]:
    """Give each output of a net for one image at its own size.

    Example:
        probabilities = ecaffe.forward("deploy.prototxt", "weights.caffemodel", "cat.jpg")["prob"]
    """
    described = prototxt.read(config.net)
    size = images.given(config.image, images.PixelScale.of(described)).shape
    return _predictor(described, config.weights, (size[0], size[1]), "float32", None)(config.image)
