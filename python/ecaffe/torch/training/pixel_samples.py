"""What a pixel classifier learns from: a sample of each image's labelled pixels, with their features.

The samples are kept in the run's features/, under a digest of all that they depend on. So a stopped run goes on, and
after a mask is added or corrected only that image is computed.
"""

import hashlib
import zipfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.nn import functional

from ecaffe import files
from ecaffe.arrays import ImageArray
from ecaffe.datasets.census import LEAST_BLANK_OF_SCRIBBLES
from ecaffe.datasets.data_set import DataSet
from ecaffe.datasets.labelled_pixels import VOID
from ecaffe.errors import EcaffeError
from ecaffe.geometry import size_text
from ecaffe.torch.devices import computing
from ecaffe.torch.inference.model import as_seen
from ecaffe.torch.inference.net import FEATURE_STRIDE, Net
from ecaffe.torch.pixel_features import filter_bank
from ecaffe.torch.training.feature_store import MOST_BYTES, MOST_PIXELS, as_half

_MOST_OF_AN_IMAGE = 20_000
_MOST_RANDOM_PIXELS = 2_000  # of an image, whether labelled or not
_UPSAMPLED_AT_ONCE = 2**24  # values
# These were chosen on spare images of four fields, and on images held out of VOC 2007's training split.
_NATURAL_SHARES = 0.5  # 1 draws each class by its area, and 0 by its share of the sample
_GAIN = 0.2  # the deviation of the logarithm of a random contrast
_OFFSET = 0.3  # the deviation of a random brightness, in deviations of the backbone's input
_SCRIBBLES_DAMPING = 4


def is_scribbled(data: DataSet) -> bool:
    return bool(data.summary.void_share > LEAST_BLANK_OF_SCRIBBLES)


def damping_for(data: DataSet) -> float:
    """Return how much to hold the backbone's features back: a head can learn a few images or strokes by heart."""
    by_count = float(np.clip(np.sqrt(5 / len(data.train)), 0.25, 1))
    return by_count * _SCRIBBLES_DAMPING if is_scribbled(data) else by_count


def chosen_pixels(labels: NDArray[np.integer], rng: np.random.Generator) -> NDArray[np.int64]:
    """Return labelled pixels in an order in which any first part has each class by the root of its area."""
    flat = labels.ravel()
    counts = np.bincount(flat - VOID)
    by_class = np.split(np.argsort(flat, kind="stable"), np.cumsum(counts)[:-1])[1:]
    drawn = [rng.choice(own, min(len(own), _MOST_OF_AN_IMAGE), replace=False) for own in by_class]
    turns = [np.arange(len(some)) / np.sqrt(max(count, 1)) for some, count in zip(drawn, counts[1:])]
    if not drawn:
        return np.zeros(0, np.int64)
    return np.concatenate(drawn)[np.argsort(np.concatenate(turns), kind="stable")[:_MOST_OF_AN_IMAGE]]


@dataclass
class Sample:
    """Of one image or several."""

    values: NDArray[np.float16]  # pixels x (features, then the filters' responses)
    labels: NDArray[np.int32]
    weights: NDArray[np.float32]  # how many labelled pixels each stands for
    images: NDArray[np.int32]  # the index of each one's image
    anywhere: NDArray[np.float16]  # as `values`, of pixels that were drawn from the whole images
    damping: float


class Batches:
    """Random pixels of a sample, as if their images had another brightness and contrast."""

    def __init__(self, sample: Sample, bands: int, among: Any = slice(None)) -> None:
        self._sample = sample
        self._indices = np.arange(len(sample.labels))[among]
        self._edges = np.cumsum(sample.weights[among].astype(float) ** _NATURAL_SHARES)
        self._filters = filter_bank.filter_count(bands)
        self._is_intensity = np.arange(self._filters) // bands % filter_bank.PER_SCALE == 0

    def draw(self, count: int, rng: np.random.Generator) -> tuple[NDArray[np.float32], NDArray[np.int32]]:
        chosen = self._indices[np.searchsorted(self._edges, rng.uniform(0, self._edges[-1], count))]
        values = torch.from_numpy(self._sample.values[chosen]).float().numpy()  # NumPy is slow to widen float16
        responses = values[:, -self._filters :]
        responses *= np.exp(_GAIN * rng.standard_normal((count, 1), np.float32))
        responses += _OFFSET * rng.standard_normal((count, 1), np.float32) * self._is_intensity
        return values, self._sample.labels[chosen]


def _at_points(feature_map: torch.Tensor, points: torch.Tensor) -> torch.Tensor:
    """Interpolate the map at rows and columns that count its positions from its corner."""
    grid = (2 * points / points.new_tensor(feature_map.shape[2:]) - 1).flip(-1)[None, None]
    return functional.grid_sample(feature_map, grid, padding_mode="border", align_corners=False)[0, :, 0].T


class SampleStore:
    def __init__(self, data: DataSet, folder: Path, nets: Mapping[str, Net], key: str, seed: int, precision: str):
        """`nets` are the ways to compute features, by name. `key` stands for their backbone."""
        self._data = data
        self._folder = folder
        self._nets = nets
        self._key = f"{key} {seed} {precision}"
        self._seed = seed
        self._precision = precision
        self._net = next(iter(nets.values()))
        fitting = MOST_BYTES // (2 * len(self._net.head.mean) + 12)
        pixels = min(MOST_PIXELS, fitting * 4 // 5)  # the random pixels are a quarter as many again
        self._each = min(max(pixels // len(data.train), 1), _MOST_OF_AN_IMAGE)

    def _stored(self, path: Path) -> dict[str, Any]:
        """It is empty if the file is missing or damaged, or has too few pixels."""
        try:
            with path.open("rb") as file, np.load(file) as archive:
                stored = dict(archive)
            return stored if len(stored["labels"]) >= min(self._each, stored["areas"].sum()) else {}
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile):
            return {}

    @torch.no_grad()
    def _features(self, names: Sequence[str], seen: ImageArray, points: torch.Tensor) -> dict[str, torch.Tensor]:
        batch = self._net.pretrained.normalised(seen[None])
        points = points.to(batch.device)
        rows, cols = points.long().T
        found = {"filters": filter_bank.filtered(batch)[0][:, rows, cols].T}
        feature_maps: dict[object, torch.Tensor] = {}
        for name in names:
            net = self._nets[name]
            passes = net.description.output_stride
            if passes not in feature_maps:
                feature_maps[passes] = net.feature_map(batch).float()
            parts = feature_maps[passes].split(max(_UPSAMPLED_AT_ONCE * FEATURE_STRIDE**2 // batch[0, 0].numel(), 1), 1)
            upsampled = (net.guided(part, batch).float() for part in parts)
            found[name] = torch.cat([_at_points(part, points / FEATURE_STRIDE) for part in upsampled], 1)
        return found

    def compute(self, index: int) -> str:
        """Store one image's sample, unless that is done. Returns the file's name."""
        item = self._data.train[index]
        image, truth = self._data.load(item)
        labels: Any = truth
        seen = as_seen(image, self._net.description)
        digest = hashlib.sha256(f"{self._key} {seen.shape} {labels.shape}".encode() + seen.tobytes() + labels.tobytes())
        path = self._folder / f"{digest.hexdigest()[:16]}.npz"
        stored = self._stored(path)
        missing = [name for name in self._nets if name not in stored]
        if not missing:
            return path.name

        rng = np.random.default_rng([self._seed, int(path.stem, 16)])
        places = chosen_pixels(labels, rng)[: len(stored["labels"]) if stored else self._each]
        stored["labels"] = labels.ravel()[places].astype(np.int32)
        stored.setdefault("random", np.array(min(-(-self._each // 4), _MOST_RANDOM_PIXELS)))
        places = np.concatenate([places, rng.integers(labels.size, size=int(stored["random"]))])
        scale = np.divide(seen.shape[:2], labels.shape)
        points = torch.tensor((np.stack(np.divmod(places, labels.shape[1]), 1) + 0.5) * scale, dtype=torch.float32)
        what = f"{item[0]} ({size_text(image.shape[:2])})"
        with computing(self._net.head.mean.device, self._precision, what, "Give a smaller --longest."):
            stored |= {name: as_half(values, what) for name, values in self._features(missing, seen, points).items()}
        stored["areas"] = np.bincount(labels.ravel() - VOID)[1:]
        with files.replacing(path) as partial:
            np.savez(partial, **stored)
        return path.name

    def keep_only(self, file_names: Sequence[str]) -> None:
        for path in self._folder.glob("*.npz"):
            if path.name not in file_names:
                path.unlink()

    def sample(self, file_names: Sequence[str], name: str) -> Sample:
        """Load the samples of all images, with the features of one net."""
        parts = []
        for index, file_name in enumerate(file_names):
            with np.load(self._folder / file_name) as stored:
                labels = stored["labels"][: self._each]
                rows = np.hstack([stored[name], stored["filters"]])
                anywhere = rows[len(stored["labels"]) :]
                weights = stored["areas"][labels] / np.bincount(labels)[labels]
            images = np.full(len(labels), index, np.int32)
            parts.append((rows[: len(labels)], labels, weights.astype(np.float32), images, anywhere))
        values, labels, weights, images, anywhere = map(np.concatenate, zip(*parts))
        found = Sample(values, labels, weights, images, anywhere, damping_for(self._data))
        if not len(found.labels):
            raise EcaffeError("No labelled pixel was found to learn from. Check the masks and --void.")
        return found
