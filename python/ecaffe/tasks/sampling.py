"""Training batches for segmentation. Batch number n depends on the settings and on n alone."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np
from PIL import Image

from ecaffe.datasets.masks import Labels
from ecaffe.datasets.segmentation import VOID, Segmentations
from ecaffe.errors import EcaffeError
from ecaffe.runtime.caffemodel import Array
from ecaffe.runtime.pictures import Picture, Preprocessing

_CACHE_BYTES = 2**30


@dataclass(frozen=True)
class Sampling:
    """The param_str of the SegmentData layer."""

    data: str
    classes: int | None = None
    void: int | None = None  # in the masks
    ignore_label: int = 255  # what the loss is given for it
    batch: int = 1
    crop: int = 0  # 0 for whole pictures, one at a time
    scales: tuple[float, ...] = (1, 1)
    flip: bool = False
    seed: int = 0
    preprocessing: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def parse(cls, text: str, place: str) -> "Sampling":
        try:
            found = cls(**json.loads(text))
            Preprocessing(**found.preprocessing)
            counts = all(isinstance(n, int) and n >= 0 for n in (found.batch - 1, found.crop, found.seed))
            if counts and 0 < found.scales[0] <= found.scales[1] and (found.crop or found.batch == 1):
                return found
        except (ValueError, TypeError, IndexError):
            pass
        raise EcaffeError(
            f"{place}: the data layer's param_str must be JSON with 'data' and any of "
            f"{', '.join(list(cls.__dataclass_fields__)[1:])}; a batch above 1 needs a crop. Correct it."
        )

    def record(self) -> dict[str, Any]:
        return asdict(self)


class Sampler:
    def __init__(self, data: Segmentations, settings: Sampling) -> None:
        if not data.train:
            raise EcaffeError(f"{settings.data}: the set has no pictures to train on. Add some.")
        self.data, self.settings = data, settings
        self.preprocess = Preprocessing(**settings.preprocessing)
        self._cache: dict[int, tuple[Picture, Labels]] = {}
        self._cached_bytes = 0

    def _load(self, index: int) -> tuple[Picture, Labels]:
        loaded = self._cache.get(index) or self.data.load(self.data.train[index])
        if index not in self._cache and self._cached_bytes < _CACHE_BYTES:
            self._cache[index] = loaded
            self._cached_bytes += loaded[0].nbytes + loaded[1].nbytes
        return loaded

    def _sample(self, number: int) -> tuple[Array, Array]:
        """Every picture once in each pass, in an order of that pass's own."""
        settings, count = self.settings, len(self.data.train)
        order = np.random.default_rng([settings.seed, 0, number // count]).permutation(count)
        picture, labels = self._load(int(order[number % count]))
        rng = np.random.default_rng([settings.seed, 1, number])
        scale = rng.uniform(settings.scales[0], settings.scales[1])
        scaled = np.maximum(np.round(np.array(labels.shape) * scale), 1).astype(int)
        size = np.full(2, settings.crop) if settings.crop else scaled
        kept = np.minimum(size, scaled)
        corner = rng.integers(0, scaled - kept + 1)
        # Only the part that is kept is resized.
        (top, left), (bottom, right) = (edge * labels.shape / scaled for edge in (corner, corner + kept))
        part = Image.fromarray(picture).resize(
            (kept[1], kept[0]), Image.Resampling.BILINEAR, (left, top, right, bottom)
        )
        rows, cols = ((corner[i] + np.arange(kept[i]) + 0.5) * labels.shape[i] // scaled[i] for i in (0, 1))
        x, y = np.zeros((3, *size), np.float32), np.full((1, *size), VOID, np.float32)
        x[:, : kept[0], : kept[1]] = self.preprocess(np.asarray(part))[0]
        y[:, : kept[0], : kept[1]] = labels[np.ix_(rows.astype(int), cols.astype(int))]
        y[y == VOID] = settings.ignore_label
        return (x[..., ::-1], y[..., ::-1]) if settings.flip and rng.random() < 0.5 else (x, y)

    def __call__(self, number: int) -> tuple[Array, ...]:
        samples = [self._sample(number * self.settings.batch + i) for i in range(self.settings.batch)]
        return tuple(np.stack(values) for values in zip(*samples))
