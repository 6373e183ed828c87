"""Cross entropy with class weights, and the Dice loss, with their gradients."""

import json
from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from ecaffe.arrays import Array
from ecaffe.caffe.graph.prototxt import Layer, NetFile
from ecaffe.caffe.graph.schema import LayerParameter
from ecaffe.training.hyperparameters import DICE_SMOOTHING, Hyperparameters


@dataclass(frozen=True)
class Loss:
    """The param_str of the layer WeightedLoss."""

    loss: str = "ce"  # ce, dice or ce+dice
    class_weights: tuple[float, ...] = ()
    ignore_label: int | None = None

    def __call__(self, scores: Array, labels: Array) -> tuple[float, Array]:
        """The loss, and its gradient by the scores."""
        shape = scores.shape
        count = scores.shape[1]
        scores, labels = scores.reshape(len(scores), count, -1), labels.reshape(len(scores), 1, -1)
        counted = np.asarray(labels != self.ignore_label)
        truth = (np.arange(count)[:, None] == labels) & counted  # batch x classes x pixels
        if np.count_nonzero(truth) != np.count_nonzero(counted):
            raise ValueError(f"a label is not one of the {count} classes")
        weights = np.array(self.class_weights or [1] * count, np.float32)
        logs = scipy.special.log_softmax(scores, 1)
        probabilities = np.exp(logs) * counted
        terms = [_cross_entropy(logs, probabilities, truth, weights)] if "ce" in self.loss.split("+") else []
        terms += [_dice(probabilities, truth, weights)] if "dice" in self.loss.split("+") else []
        return sum(value for value, _ in terms), np.sum([gradient for _, gradient in terms], 0).reshape(shape)


def _cross_entropy(logs: Array, probabilities: Array, truth: Array, weights: Array) -> tuple[float, Array]:
    """The weighted mean, as PyTorch takes it."""
    weighted_truth = truth * weights[:, None]
    of_pixels = weighted_truth.sum(1, keepdims=True)
    total = max(float(of_pixels.sum()), 1e-30)
    return -float((weighted_truth * logs).sum()) / total, (probabilities * of_pixels - weighted_truth) / total


def _dice(probabilities: Array, truth: Array, weights: Array) -> tuple[float, Array]:
    """One less the weighted mean of the soft Dice scores of the classes that the batch holds."""
    true = truth.sum((0, 2))
    shares = weights * (true > 0)
    shares /= max(shares.sum(), 1e-30)
    overlap = 2 * (probabilities * truth).sum((0, 2)) + DICE_SMOOTHING
    extent = probabilities.sum((0, 2)) + true + DICE_SMOOTHING
    by_chances = ((shares * overlap / extent**2)[:, None] - truth * (2 * shares / extent)[:, None]).astype(np.float32)
    gradient = probabilities * (by_chances - (by_chances * probabilities).sum(1, keepdims=True))
    return float(shares @ (1 - overlap / extent)), gradient


def with_loss_of(params: Hyperparameters, net: NetFile) -> NetFile:
    """Each SoftmaxWithLoss becomes a WeightedLoss, if the recipe needs one."""

    def weighted(layer: Layer) -> Layer:
        old = layer.proto
        ignored = old.loss_param.ignore_label if old.loss_param.HasField("ignore_label") else None
        settings = {"loss": params.loss, "class_weights": params.class_weights, "ignore_label": ignored}
        options = {"module": "ecaffe.tasks.layers", "layer": "WeightedLoss", "param_str": json.dumps(settings)}
        proto = LayerParameter(
            name=old.name, type="Python", bottom=old.bottom, top=old.top, loss_weight=[1], python_param=options
        )
        return replace(layer, proto=proto)

    if params.has_plain_loss:
        return net
    return replace(net, layers=[weighted(x) if x.proto.type == "SoftmaxWithLoss" else x for x in net.layers])
