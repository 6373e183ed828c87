"""Each task's Caffe nets: the head on a backbone, the dense form, the loss, and the model that predicts."""

from abc import ABC, abstractmethod
from dataclasses import astuple, replace

from ecaffe.caffe.graph import framing, graph
from ecaffe.caffe.graph.densify import Densification, densify
from ecaffe.caffe.graph.node import upsamples
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.inference import endings
from ecaffe.caffe.inference.models import ImageModel, PixelModel
from ecaffe.caffe.nets import backbones, fcn, heads, trainable
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.training import dense_recipes
from ecaffe.caffe.training.dense_recipes import DenseTraining
from ecaffe.errors import EcaffeError
from ecaffe.tasks.classify import full_side
from ecaffe.tasks.model import Model
from ecaffe.tasks.sampling import Sampling
from ecaffe.training.hyperparameters import HEAD_RATE, Hyperparameters


def coarsest_stride(net: NetFile) -> int:
    return int(max(axis.step for node in graph.resolve(net).nodes for top in node.tops for axis in top.axes))


class TaskNets(ABC):
    recipes: tuple[str, ...] = ("paper",)  # for dense training

    @abstractmethod
    def scoring_net(self, backbone: NetFile, outputs: int, params: Hyperparameters) -> tuple[NetFile, list[str]]:
        """The backbone with this task's scores as its last blob, and the layers that were added with no weights."""

    @abstractmethod
    def learning(self, scoring_net: NetFile, sampling: Sampling) -> NetFile:
        """With a data layer and a loss."""

    @abstractmethod
    def model(self, net: NetFile, weights: Weights, precision: str) -> Model: ...

    def dense(self, net: NetFile, output_stride: int) -> NetFile:
        return densify(net, Densification(output_stride=output_stride))[0]

    def deployed(self, scoring_net: NetFile, crop: int) -> NetFile:
        return scoring_net

    def framed(self, sampling: Sampling, net: NetFile) -> Sampling:
        """For the sizes that the net takes."""
        return sampling

    def default_recipe(self, original: NetFile) -> str:
        return "paper"

    def dense_learning(self, original: NetFile, dense: NetFile, sampling: Sampling, recipe: str) -> DenseTraining:
        return DenseTraining(self.learning(dense, sampling), dense)

    def _deployed_dense(self, deployed: NetFile, output_stride: int) -> NetFile:
        return self.dense(deployed, output_stride)

    def at_stride(self, deployed: NetFile, output_stride: int) -> NetFile:
        own = coarsest_stride(deployed)
        if output_stride > own:
            raise EcaffeError(
                f"{deployed.source}: its stride is {own}, and cannot become {output_stride}. Give a smaller output "
                "stride; or, if this net was made dense, its original's prototxt as --model, with --weights."
            )
        return deployed if output_stride == own else self._deployed_dense(deployed, output_stride)


class SegmentNets(TaskNets):
    recipes = dense_recipes.RECIPES

    def scoring_net(self, backbone: NetFile, outputs: int, params: Hyperparameters) -> tuple[NetFile, list[str]]:
        is_of_a_head = (upsamples(layer.proto.type) or "score" in layer.proto.top for layer in backbone.layers)
        if "segment" in backbone.records or any(is_of_a_head):
            if params.head != Hyperparameters.head:
                raise EcaffeError(f"{backbone.source}: this backbone has a head already. Leave out --head.")
            return endings.without_ending(backbone), []
        trunk = backbones.trunk(backbone)
        net = fcn.with_head(trunk, outputs, params.head, HEAD_RATE)
        return net, [layer.name for layer in net.layers[len(trunk.layers) :] if layer.proto.type == "Convolution"]

    def framed(self, sampling: Sampling, net: NetFile) -> Sampling:
        frames = framing.framings(net)
        # A net that takes every size needs none, unless the crops are too small for it.
        lengths = [sampling.crop or frame.least for frame in frames]
        needed = any(frame.period > 1 or frame.input_for(length) != length for frame, length in zip(frames, lengths))
        return replace(sampling, framing=list(map(astuple, frames)) if needed else ())

    def default_recipe(self, original: NetFile) -> str:
        return "distil" if dense_recipes.head_of(original) else "paper"

    def dense_learning(self, original: NetFile, dense: NetFile, sampling: Sampling, recipe: str) -> DenseTraining:
        return dense_recipes.training(original, dense, self.learning(dense, sampling), sampling, recipe)

    def learning(self, scoring_net: NetFile, sampling: Sampling) -> NetFile:
        feed = trainable.data_layer("segment", sampling.record())
        scores = graph.resolve(scoring_net).outputs[-1].name
        ignoring = {"ignore_label": sampling.ignore_label}
        return trainable.with_loss(scoring_net, feed, scores, "SoftmaxWithLoss", loss_param=ignoring)

    def model(self, net: NetFile, weights: Weights, precision: str) -> Model:
        return PixelModel(net, weights, precision)


class _WholeImageNets(TaskNets):
    """One answer for an image, from the mean of a map of predictions."""

    def scoring_net(self, backbone: NetFile, outputs: int, params: Hyperparameters) -> tuple[NetFile, list[str]]:
        if heads.has_head(backbone):
            return heads.scores_only(backbone), []
        net = heads.with_scores(backbones.trunk(backbone, "kept"), outputs, params.crop, HEAD_RATE)
        return heads.at_size(net, (params.crop, params.crop)), [net.layers[-1].name]

    def dense(self, net: NetFile, output_stride: int) -> NetFile:
        """VGG is padded as in the paper. A net that pools its whole map sees all of the image without."""
        pools = any(x.proto.pooling_param.pool == x.proto.pooling_param.AVE for x in net.layers[-4:])
        return densify(net, Densification(output_stride=output_stride, same_padding=not pools))[0]

    def _deployed_dense(self, deployed: NetFile, output_stride: int) -> NetFile:
        """The mean of the predictions stays one mean, of more of them."""
        scoring = heads.scores_only(deployed)
        dense = self.dense(scoring, output_stride)
        return replace(dense, layers=dense.layers + deployed.layers[len(scoring.layers) :])


class ClassifyNets(_WholeImageNets):
    def deployed(self, scoring_net: NetFile, crop: int) -> NetFile:
        net = heads.scores_only(scoring_net)
        net.records = {name: record for name, record in net.records.items() if name != "view"}  # as it is trained
        fixed = any(layer.proto.type == "InnerProduct" for layer in net.layers)  # it takes one size only
        side = crop if fixed else full_side(crop)
        return heads.averaged(heads.ending_in(heads.at_size(net, (side, side)), "prob", "Softmax"))

    def learning(self, scoring_net: NetFile, sampling: Sampling) -> NetFile:
        net = heads.averaged(scoring_net)
        feed = trainable.data_layer("classify", sampling.record())
        return trainable.with_loss(net, feed, net.layers[-1].proto.top[0], "SoftmaxWithLoss")

    def model(self, net: NetFile, weights: Weights, precision: str) -> Model:
        if not any(layer.proto.type == "Softmax" for layer in net.layers):
            net = heads.ending_in(heads.scores_only(net), "probabilities", "Softmax")
        return ImageModel(net, weights, precision)


class AgeNets(_WholeImageNets):
    def deployed(self, scoring_net: NetFile, crop: int) -> NetFile:
        net = heads.at_size(heads.scores_only(scoring_net), (crop, crop))
        net.records = {name: record for name, record in net.records.items() if name != "view"}
        return heads.ending_in(heads.averaged(net), "age", "TanH")

    def learning(self, scoring_net: NetFile, sampling: Sampling) -> NetFile:
        feed = trainable.data_layer("age", sampling.record())
        return trainable.with_loss(self.deployed(scoring_net, sampling.crop), feed, "age", "L1Loss")

    def model(self, net: NetFile, weights: Weights, precision: str) -> Model:
        model = ImageModel(net, weights, precision)
        if model.outputs != 1 or model.runner.nodes[-1].type != "TanH":
            raise EcaffeError(
                f"{net.source}: a net for age must end in one value and a TanH. Give one trained for age."
            )
        return model


NETS: dict[str, TaskNets] = {"segment": SegmentNets(), "classify": ClassifyNets(), "age": AgeNets()}
