"""What a training did to the loss. Its log cannot say: each step has one image, and images differ far more."""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np
import scipy.special

from ecaffe import files
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.inference.models import PixelModel
from ecaffe.caffe.runtime import caffemodel
from ecaffe.datasets.data_set import sample_of
from ecaffe.datasets.labelled_pixels import VOID, Segmentations
from ecaffe.paper.voc.tables import Learning
from ecaffe.training.run import Run

IMAGES = 24


def _mean_loss(run: Run, weights_file: Path, data: Segmentations) -> float:
    net = prototxt.read(run.net)
    weights = caffemodel.read(weights_file)
    for node in graph.resolve(net).nodes:
        if node.name in run.settings()["new"]:  # FCN's new score layers start at zero
            weights.layers.setdefault(node.name, [np.zeros(shape, np.float32) for shape in node.weights or ()])
    model = PixelModel(net, weights)
    total = 0.0
    pixels = 0
    for pair in sample_of(data.train, IMAGES):
        image, labels = data.load(pair)
        labelled = labels != VOID
        log_probabilities = scipy.special.log_softmax(model.scores(image)[:, labelled], axis=0)
        total -= float(np.take_along_axis(log_probabilities, labels[labelled][None], 0).sum(dtype=float))
        pixels += int(labelled.sum())
    return total / max(pixels, 1)


def learning_of(run: Run, data: Segmentations, kept_in: Path) -> Learning:
    """It is kept under the checksum of the run's weights."""
    path = kept_in / f"loss-{files.content_digest(run.weights).hex()[:12]}.json"
    with suppress(OSError, ValueError, TypeError):  # a damaged file is made again
        return Learning(**json.loads(path.read_text()))
    found = Learning(
        steps=run.finished_steps,
        seconds=sum(entry["seconds"] for entry in run.history()),
        loss_before=_mean_loss(run, run.start, data),
        loss_after=_mean_loss(run, run.weights, data),
    )
    files.write(path, json.dumps(asdict(found)))
    return found
