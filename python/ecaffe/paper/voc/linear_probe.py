"""Starts a score layer as a logistic regression on the pretrained features.

From zero, and one image a step, a score layer takes thousands of steps to predict anything but background.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.optimize
import scipy.special

from ecaffe.arrays import Array
from ecaffe.caffe.graph import graph
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.inference.predictor import Runner
from ecaffe.caffe.runtime import network
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.datasets.masks import Labels
from ecaffe.geometry import Placement, place_on_image

_POSITIONS_PER_IMAGE = 80  # at most; 256 images of 4,096 features then take 340 MB
_PENALTY = 5e-6  # on the squared weights, for centred features of length 1
_ITERATIONS = 60


def class_shares(labels: Labels, classes: int, placements: Sequence[Placement], size: Sequence[int]) -> Array:
    """Positions x classes: how many pixels of each class a position's logits reach, when they are interpolated."""
    rows, cols = (
        place_on_image(np.eye(count, dtype=np.float32), [Placement(0, 1), placement], (count, pixels))
        for count, placement, pixels in zip(size, placements, labels.shape)
    )
    shares = np.zeros((size[0] * size[1], classes), np.float32)
    for label in np.unique(labels[labels >= 0]):
        shares[:, label] = (rows @ (labels == label) @ cols.T).ravel()
    return shares


def logistic_regression(features: Array, shares: Array) -> tuple[Array, Array]:
    """Weights (classes x features) and biases. The logits do not depend on the features' scale."""
    targets = shares / max(shares.sum(), 1)
    importance = targets.sum(1)
    mean = importance @ features
    centred = features - mean
    length = float(np.sqrt(importance @ np.einsum("ij,ij->i", centred, centred))) or 1
    centred /= length
    classes = shares.shape[1]

    def loss_and_gradient(parameters: Array) -> tuple[float, Array]:
        weights = parameters[classes:].reshape(classes, -1).astype(np.float32)
        log_probabilities = scipy.special.log_softmax(centred @ weights.T + parameters[:classes], axis=1)
        loss = _PENALTY * np.square(weights).sum() - (targets * log_probabilities).sum()
        errors = (importance[:, None] * np.exp(log_probabilities) - targets).astype(np.float32)
        gradient = errors.T @ centred + 2 * _PENALTY * weights
        return float(loss), np.concatenate([errors.sum(0), gradient.ravel()], dtype=float)

    start = np.zeros(classes * (1 + features.shape[1]))
    start[:classes] = np.log(targets.sum(0) + 1e-6)
    options = {"maxiter": _ITERATIONS}
    found = scipy.optimize.minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", options=options).x
    weights = found[classes:].reshape(classes, -1) / length
    return weights.astype(np.float32), (found[:classes] - weights @ mean).astype(np.float32)


def fit_scores(net: NetFile, weights: Weights, layer: str, samples: Iterable[tuple[Array, Labels]]) -> list[Array]:
    """The weights and the bias of the 1x1 convolution `layer`, from preprocessed images and their labels."""
    nodes = network.predicting(graph.resolve(net).nodes)
    index = [node.name for node in nodes].index(layer)
    runner = Runner(net, nodes[:index], weights)
    read = nodes[index].input
    classes = nodes[index].tops[0].channels
    rng = np.random.default_rng(0)
    features = []
    shares = []
    for batch, labels in samples:
        feature_map = runner.run(batch)[read][0]
        placements = [axis.placement for axis in read.axes]
        of_image = class_shares(labels, classes, placements, feature_map.shape[1:])
        reached = np.flatnonzero(of_image.any(1))
        chosen = rng.permutation(reached)[:_POSITIONS_PER_IMAGE]
        features.append(feature_map.reshape(len(feature_map), -1).T[chosen])
        shares.append(of_image[chosen] * (len(reached) / max(len(chosen), 1)))
    matrix, bias = logistic_regression(np.concatenate(features), np.concatenate(shares))
    return [matrix[..., None, None], bias]
