"""What classification and age share: one answer for a picture, from the mean of a map of predictions."""

from dataclasses import replace

import numpy as np

from ecaffe.errors import EcaffeError
from ecaffe.graph import graph
from ecaffe.graph.densify import Plan, densify
from ecaffe.graph.prototxt import NetFile
from ecaffe.inference.predictor import Engine
from ecaffe.models import backbones, heads
from ecaffe.runtime import network, pictures
from ecaffe.runtime.caffemodel import Array, Weights
from ecaffe.runtime.pictures import Picture, Preprocessing, Reading
from ecaffe.tasks.task import HEAD_RATE, Task
from ecaffe.training.recipe import Recipe


class Estimator:
    """Runs a net on the picture resized to the net's own size."""

    def __init__(self, net: NetFile, weights: Weights, precision: str = "float32") -> None:
        self.net, self.preprocess, self.reading = net, Preprocessing.of(net), Reading.of(net)
        self.engine = Engine(net, network.predicting(graph.resolve(net).nodes), weights, precision)
        self.notes, nodes, inputs = self.engine.notes, self.engine.nodes, self.engine.inputs
        if len(inputs) != 1 or not inputs[0].axes or len(nodes[-1].tops[0].dims) < 2:
            raise EcaffeError(f"{net.source}: the net must take one picture and give scores. Use its deploy prototxt.")
        self.input, self.output = inputs[0], nodes[-1].tops[0]

    def values(self, picture: Picture) -> Array:
        fed = self.preprocess(pictures.resized(picture, self.input.size), self.input.channels)
        found = self.engine.run(fed)[self.output]
        return np.asarray(found.reshape(self.output.channels, -1).mean(1))


class WholePictureTask(Task):
    def scoring_net(self, backbone: NetFile, outputs: int, recipe: Recipe) -> tuple[NetFile, list[str]]:
        if heads.has_head(backbone):
            return heads.scores_only(backbone), []
        net = heads.with_scores(backbones.trunk(backbone, "kept"), outputs, recipe.crop, HEAD_RATE)
        return heads.at_size(net, (recipe.crop, recipe.crop)), [net.layers[-1].name]

    def dense(self, net: NetFile, output_stride: int) -> NetFile:
        """VGG is padded as in the paper. A net that pools its whole map sees all of the picture without."""
        pools = any(x.proto.pooling_param.pool == x.proto.pooling_param.AVE for x in net.layers[-4:])
        return densify(net, Plan(output_stride=output_stride, same_padding=not pools))[0]

    def at_stride(self, deployed: NetFile, output_stride: int) -> NetFile:
        """The mean of the predictions stays one mean, of more of them."""
        scoring = heads.scores_only(deployed)
        dense = self.dense(scoring, output_stride)
        return replace(dense, layers=dense.layers + deployed.layers[len(scoring.layers) :])
