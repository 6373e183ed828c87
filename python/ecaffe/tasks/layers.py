"""The data layer that lets a segmentation prototxt train under plain `caffe train`."""

import caffe
from caffe._caffe import Blob

from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.errors import EcaffeError
from ecaffe.tasks.sampling import Sampler, Sampling
from ecaffe.training.loop import prefetched

Blobs = list[Blob]


class SegmentData(caffe.Layer):
    """Tops: pictures and labels. param_str: the fields of `Sampling`, as JSON."""

    def setup(self, bottom: Blobs, top: Blobs) -> None:
        try:
            settings = Sampling.parse(self.param_str, "SegmentData")
            sampler = Sampler(open_segmentations(settings.data, settings.classes, settings.void), settings)
        except EcaffeError as error:
            raise caffe.Error(str(error)) from None
        self.batches = prefetched(sampler, 0)
        self.batch = next(self.batches)

    def reshape(self, bottom: Blobs, top: Blobs) -> None:
        for blob, values in zip(top, self.batch):
            blob.reshape(*values.shape)

    def forward(self, bottom: Blobs, top: Blobs) -> None:
        for blob, values in zip(top, self.batch):
            blob.data[...] = values
        self.batch = next(self.batches)

    def backward(self, top: Blobs, propagate_down: list[bool], bottom: Blobs) -> None:
        """Data has no gradient."""
