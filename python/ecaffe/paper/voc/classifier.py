"""What the chain works out first when it starts from a classifier: its learning rates, and FCN-32s's scores."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ecaffe.arrays import Array
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.runtime import caffemodel
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import preprocessing_for
from ecaffe.datasets.data_set import sample_of
from ecaffe.datasets.labelled_pixels import VOID, Segmentations
from ecaffe.datasets.masks import Labels
from ecaffe.paper.experiment import Experiment
from ecaffe.paper.voc import linear_probe, rate_scales
from ecaffe.paper.voc.stages import SCORE_LAYERS, deploy_net
from ecaffe.tasks.sampling import Sampling
from ecaffe.tasks.segment.task import Segment
from ecaffe.training.run import Run

PROBED_IMAGES = 256
_MEASURED_IMAGES = 4


def _samples(
    given: Experiment, net: NetFile, classifier: Weights, data: Segmentations, count: int
) -> Iterator[tuple[Array, Labels]]:
    """Up to so many evenly spread training images, as the net is trained on them."""
    preprocessing = preprocessing_for(classifier, net.records.get("preprocessing"), net.source)[0]
    longest = given.options.get("longest") or 0
    sampling = Sampling("", ignore_label=VOID, longest=longest, preprocessing=preprocessing.record())
    for pair in sample_of(data.train, count):
        image, labels = Segment().sample(*data.load(pair), sampling, np.random.default_rng(0))
        yield image[None], labels[0].astype(np.int32)


def measured_scales(given: Experiment, classifier: Weights, data: Segmentations) -> rate_scales.RateScales:
    """FCN-8s has the layers of every stage."""
    net = deploy_net(given, "fcn-8s", data)
    batches = (batch for batch, _ in _samples(given, net, classifier, data, _MEASURED_IMAGES))
    return rate_scales.measure(net, classifier, list(SCORE_LAYERS.values()), batches)


def with_scores(given: Experiment, classifier: Weights, data: Segmentations, run: Run) -> Weights:
    """FCN-32s's start. A run that has begun keeps its fitted layer, as it resumes only from the very same weights."""
    layer = SCORE_LAYERS[32]
    if run.is_started and not run.damaged(run.written("start")):
        return replace(classifier, layers=classifier.layers | {layer: caffemodel.read(run.start).layers[layer]})
    net = deploy_net(given, "fcn-32s", data)
    count = min(PROBED_IMAGES, len(data.train))

    def counted() -> Iterator[tuple[Array, Labels]]:
        for done, sample in enumerate(_samples(given, net, classifier, data, count), 1):
            yield sample
            given.progress("fitting the first scores", done, count)

    fitted = linear_probe.fit_scores(net, classifier, layer, counted())
    return replace(classifier, layers=classifier.layers | {layer: fitted})
