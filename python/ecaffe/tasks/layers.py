"""The data layers that let a task's prototxt train under plain `caffe train`."""

import caffe
from caffe._caffe import Blob, latest_random_seed

from ecaffe.errors import EcaffeError
from ecaffe.files import quietly
from ecaffe.tasks.registry import TASKS
from ecaffe.tasks.task import Source, Task
from ecaffe.training.loop import prefetched
from ecaffe.training.sampling import Sampler, Sampling, pass_seed

Blobs = list[Blob]


class _TaskData(caffe.Layer):
    """Tops: pictures and targets. param_str: the fields of `Sampling`, as JSON."""

    task: Task

    def setup(self, bottom: Blobs, top: Blobs) -> None:
        try:
            settings = Sampling.parse(self.param_str, type(self).__name__)
            data = self.task.open(Source.of(settings), quietly)
            self.batches = prefetched(Sampler(data, settings, self.task.sample), 0)
            self.batch = next(self.batches)
        except EcaffeError as error:
            raise caffe.Error(str(error)) from None
        self.seed, self.passes = latest_random_seed(), 0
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


class SegmentData(_TaskData):
    task = TASKS["segment"]


class ClassifyData(_TaskData):
    task = TASKS["classify"]


class AgeData(_TaskData):
    task = TASKS["age"]
