"""The layers that let a task's prototxt train under plain `caffe train`."""

import json
import os
from dataclasses import replace

import caffe
from caffe._caffe import Blob, latest_random_seed

from ecaffe.caffe.runtime import caffemodel
from ecaffe.caffe.runtime.weights import preprocessing_for
from ecaffe.caffe.training.losses import Loss
from ecaffe.errors import EcaffeError
from ecaffe.files import quietly
from ecaffe.tasks.classify import Classify
from ecaffe.tasks.sampling import Sampler, Sampling, pass_seed, prefetched
from ecaffe.tasks.segment.task import Segment
from ecaffe.tasks.task import SomeTask, Source

Blobs = list[Blob]

weights_files: list[str] = []  # that the `caffe` command was given; Caffe does not tell a layer of them


def _require_weights_preprocessing(settings: Sampling, layer: str) -> None:
    """Caffe's snapshots would forget a preprocessing that is only swapped in, so the prototxt must state it."""
    for path in filter(os.path.isfile, weights_files):
        weights = caffemodel.read(path)
        own, differs = preprocessing_for(weights, settings.preprocessing, layer)
        if differs:
            stated = json.dumps(json.dumps({"preprocessing": own.record()}))[2:-2]
            raise EcaffeError(
                f"{path}: these weights take {own.text()}, and {layer} gives something else. Put this into the "
                f"layer's param_str: {stated}"
            )


class TaskData(caffe.Layer):
    """Tops: images and targets. param_str: the fields of `Sampling`, as JSON."""

    task: SomeTask

    def setup(self, bottom: Blobs, top: Blobs) -> None:
        try:
            settings = Sampling.parse(self.param_str, type(self).__name__)
            _require_weights_preprocessing(settings, type(self).__name__)
            data = self.task.open(Source.of(settings), quietly)
            if self.phase == caffe.TEST and not settings.split:
                settings = replace(settings, split="val")
            self.batches = prefetched(Sampler(data, settings, self.task.sample), 0)
            self.batch = next(self.batches)
        except EcaffeError as error:
            raise caffe.Error(str(error)) from None
        self.seed = latest_random_seed()
        self.passes = 0
        for note in data.notes:
            caffe.log(note)

    def reshape(self, bottom: Blobs, top: Blobs) -> None:
        for blob, values in zip(top, self.batch):
            blob.reshape(*values.shape)

    def forward(self, bottom: Blobs, top: Blobs) -> None:
        for blob, values in zip(top, self.batch):
            blob.data[...] = values
        self.batch = next(self.batches)
        if self.phase == caffe.TRAIN:  # Dropout then draws what it does under `ecaffe train`
            caffe.set_random_seed(pass_seed(self.seed, self.passes))
            self.passes += 1

    def backward(self, top: Blobs, propagate_down: list[bool], bottom: Blobs) -> None:
        """Data has no gradient."""


class SegmentData(TaskData):
    task = Segment()


class ClassifyData(TaskData):
    task = Classify()


class WeightedLoss(caffe.Layer):
    """Bottoms: scores and labels. It needs a loss_weight. param_str: the fields of `Loss`, as JSON."""

    def setup(self, bottom: Blobs, top: Blobs) -> None:
        try:
            self.loss = Loss(**json.loads(self.param_str))
            is_known = set(self.loss.loss.split("+")) <= {"ce", "dice"}
            if not is_known or len(bottom) != 2 or len(self.loss.class_weights) not in (0, bottom[0].shape[1]):
                raise ValueError
        except (TypeError, ValueError, AttributeError):
            raise caffe.Error(
                "WeightedLoss takes scores and labels, and JSON with a loss (ce, dice or ce+dice), class_weights "
                "(none, or one for each class) and an ignore_label. Correct it."
            ) from None

    def reshape(self, bottom: Blobs, top: Blobs) -> None:
        top[0].reshape(1)

    def forward(self, bottom: Blobs, top: Blobs) -> None:
        try:
            top[0].data[...], self.gradient = self.loss(bottom[0].data, bottom[1].data)
        except ValueError as error:
            raise caffe.Error(f"WeightedLoss: {error}. Check the labels and ignore_label.") from None

    def backward(self, top: Blobs, propagate_down: list[bool], bottom: Blobs) -> None:
        if propagate_down[0]:
            bottom[0].diff[...] = self.gradient * top[0].diff[0]
