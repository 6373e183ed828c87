"""What a linear head on a frozen backbone learns from: each image's mean feature, or those of some of its pixels.

Each image goes through the backbone once. Its sample is kept in the run's features/, so a stopped run goes on.
"""

import zipfile
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from ecaffe import files, ranks
from ecaffe.arrays import ImageArray
from ecaffe.datasets.data_set import holding_out
from ecaffe.datasets.labelled_pixels import VOID
from ecaffe.errors import EcaffeError
from ecaffe.geometry import size_text
from ecaffe.tasks.sampling import Batch
from ecaffe.torch.devices import computing
from ecaffe.torch.inference.model import as_seen
from ecaffe.torch.inference.net import FEATURE_STRIDE, Net
from ecaffe.training.job import Job
from ecaffe.training.run import Run

FOLDER = "features"
MOST_BYTES = 2**29  # of the sample, in memory and on disk
MOST_PIXELS = 300_000
_UPSAMPLED_AT_ONCE = 2**25  # values

Sample = tuple[NDArray[np.float16], NDArray[np.int32]]  # pixels x channels, and their labels


def _chosen_pixels(
    labels: NDArray[np.integer], grid: tuple[int, int], count: int, rng: np.random.Generator
) -> tuple[NDArray[np.int64], NDArray[np.int32]]:
    """Choose labelled positions of the feature map at random, and return their indices and labels."""
    rows, cols = (((np.arange(n) + 0.5) * length / n).astype(int) for n, length in zip(grid, labels.shape))
    on_grid = labels[np.ix_(rows, cols)].ravel()
    places = rng.permutation(np.flatnonzero(on_grid != VOID))[:count]
    return places, on_grid[places].astype(np.int32)


def as_half(values: torch.Tensor, what: str) -> NDArray[np.float16]:
    if not values.isfinite().all():
        raise EcaffeError(f"{what}: its features hold NaN or infinity. Check the image's range and the backbone.")
    largest = torch.finfo(torch.float16).max
    return np.asarray(values.float().clamp(-largest, largest).half().contiguous().cpu())


def statistics(values: NDArray[np.float16]) -> tuple[torch.Tensor, torch.Tensor]:
    """Return each channel's mean and standard deviation."""
    sums = torch.zeros(2, values.shape[1], dtype=torch.float64)
    for part in torch.from_numpy(values).split(4096):
        sums += torch.stack([part.double().sum(0), part.double().square().sum(0)])
    mean, squares = sums / len(values)
    std = (squares - mean.square()).clamp(min=0).sqrt()
    return mean.float(), std.clamp(min=1e-3 * float(std.mean()) or 1).float()  # a dead channel stays small


class FeatureStore:
    def __init__(self, job: Job, run: Run, net: Net, precision: str) -> None:
        self._job = job
        self._net = net
        self._precision = precision
        self._folder = run.folder / FOLDER
        self._data = holding_out(job.data, job.held_out)
        self._seed = run.settings()["seed"]
        self._batch = run.settings()["batch"]
        pixels = min(MOST_PIXELS, MOST_BYTES // (2 * len(net.head.mean) + 4))
        self._each = max(pixels // len(self._data.train), 1)

    def fill(self) -> None:
        """Compute the features that are not stored yet, and load them all."""
        job = self._job
        channels = len(self._net.head.mean)
        indices = range(len(self._data.train))
        counts = ranks.shared_out(indices, self._make, partial(job.progress, "computing features"))
        if not sum(counts):
            raise EcaffeError(f"{job.folder}: no labelled pixel was found to learn from. Check the masks and --void.")
        self.values = np.empty((sum(counts), channels), np.float16)
        self.labels = np.empty(sum(counts), np.int32)
        for index, end, count in zip(indices, np.cumsum(counts), counts):
            values, labels = self._stored(index) or self._computed(index)
            self.values[end - count : end] = values
            self.labels[end - count : end] = labels

    def _path(self, index: int) -> Path:
        return self._folder / f"{index}.npz"

    def _stored(self, index: int) -> Sample | None:
        """Load one image's cached features, or return None if the file is damaged."""
        try:
            with self._path(index).open("rb") as file, np.load(file) as stored:
                return stored["values"], stored["labels"]
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
            return None

    def _make(self, index: int) -> int:
        sample = self._stored(index)
        if sample is None:
            sample = self._computed(index)
            with files.replacing(self._path(index)) as partial_file:
                np.savez(partial_file, values=sample[0], labels=sample[1])
        return len(sample[1])

    @torch.no_grad()
    def _features(
        self, image: ImageArray, truth: object, rng: np.random.Generator
    ) -> tuple[torch.Tensor, NDArray[np.int32]]:
        batch = self._net.pretrained.normalised(as_seen(image, self._net.description)[None])
        feature_map = self._net.feature_map(batch).float()
        if not isinstance(truth, np.ndarray):  # one class for the image
            return feature_map.mean((2, 3)), np.array([truth], np.int32)
        grid = -(-batch.shape[2] // FEATURE_STRIDE), -(-batch.shape[3] // FEATURE_STRIDE)
        places, labels = _chosen_pixels(truth, grid, self._each, rng)
        some_channels = feature_map.split(max(_UPSAMPLED_AT_ONCE // (grid[0] * grid[1]), 1), 1)
        parts = [self._net.guided(part, batch)[0].flatten(1)[:, torch.from_numpy(places)] for part in some_channels]
        return torch.cat(parts).T, labels

    def _computed(self, index: int) -> Sample:
        item = self._data.train[index]
        image, truth = self._data.load(item)
        what = f"{item[0]} ({size_text(image.shape[:2])})"
        with computing(self._net.head.mean.device, self._precision, what, "Give a smaller --longest."):
            values, labels = self._features(image, truth, np.random.default_rng([self._seed, 2, index]))
        return as_half(values, what), labels

    def batch(self, number: int) -> Batch:
        """Return random pixels as one feature map, with a row for each."""
        chosen = np.random.default_rng([self._seed, 3, number]).integers(len(self.labels), size=self._batch)
        values: Any = self.values[chosen]  # float16, which NumPy is slow to widen; the head does
        return values[None, :, None].transpose(0, 3, 1, 2), self.labels[chosen].reshape(1, 1, -1, 1).astype(np.float32)
