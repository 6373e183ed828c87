"""Training batches. Batch number n depends on the settings and on n alone."""

import json
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from ecaffe import background
from ecaffe.arrays import Array, ImageArray
from ecaffe.datasets import blocks
from ecaffe.datasets.blocks import Ranges
from ecaffe.datasets.data_set import DataSet, holding_out, with_splits
from ecaffe.datasets.layouts.layout import Choices
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Framing, Size
from ecaffe.images.preprocessing import Preprocessing
from ecaffe.tasks import augmentation

Batch = tuple[Array, ...]  # the inputs, and their targets
Cut = Callable[[ImageArray, Any, "Sampling", np.random.Generator], tuple[Array, Array]]

_CACHE_BYTES = 2**30
_AHEAD = 3


@dataclass(frozen=True)
class Sampling:
    """The param_str of the data layers."""

    data: str
    classes: int | None = None
    void: int | None = None  # in the masks
    ignore_label: int = 255  # what the loss is given for it
    aligned: bool = False  # the faces need no finding
    mtcnn: str | None = None
    batch: int = 1
    crop: int = 0  # 0 for whole images, one at a time
    longest: int = 0  # an image with a longer side is shrunk to this, before `scales`; 0 for none
    scales: tuple[float, ...] = (1, 1)
    flip: bool = False
    seed: int = 0
    preprocessing: dict[str, Any] = field(default_factory=dict)
    pictures: dict[str, Any] = field(default_factory=dict)  # a `PixelScale`, unless they are 8-bit grey or RGB
    channels: int = 3  # of the net's input
    # For a net that takes only some sizes or scores only the middle: a `Framing` for rows, and one for columns.
    framing: Sequence[Sequence[int]] = ()
    layout: dict[str, Any] = field(default_factory=dict)  # any of layout, picture_folder, mask_folder and mask_ending
    colour: float = 0  # how far brightness, contrast, saturation and hue may change
    rotate: float = 0  # degrees, either way
    hold_out: int | Ranges = 0  # the training images left for validation: by their indices, or so many evenly spread
    split: str | None = None  # "train" or "val"; by default val in a TEST net, and else train

    def held_out(self, total: int) -> list[int]:
        if isinstance(self.hold_out, int):
            return blocks.evenly_spread(total, min(self.hold_out, total))
        return blocks.in_ranges(self.hold_out, total)

    @property
    def framings(self) -> list[Framing]:
        return [Framing(*numbers) for numbers in self.framing or ((), ())]

    @property
    def input_size(self) -> Size | None:
        rows, cols = self.framings
        return (rows.input_for(self.crop), cols.input_for(self.crop)) if self.crop else None

    @classmethod
    def parse(cls, text: str, place: str) -> "Sampling":
        try:
            found = cls(**json.loads(text))
            Preprocessing.parse(found.preprocessing, place)
            if Choices(**found.layout).record() != found.layout:
                raise ValueError
            counts = all(
                isinstance(n, int) and n >= 0
                for n in (
                    found.batch - 1,
                    found.crop,
                    found.longest,
                    found.seed,
                    found.channels - 1,
                    *found.held_out(1),
                )
            )
            counts &= found.split in (None, "train", "val")
            counts &= len(found.framings) == 2 and all(
                min(x.before, x.after, x.least - 1, x.period - 1) >= 0 for x in found.framings
            )
            counts &= 0 <= found.colour <= 1 and 0 <= found.rotate <= 180
            if counts and 0 < found.scales[0] <= found.scales[1] and (found.crop or found.batch == 1):
                return found
        except (ValueError, TypeError, IndexError, RecursionError):
            pass
        raise EcaffeError(
            f"{place}: the data layer's param_str must be JSON with 'data' and any of "
            f"{', '.join(list(cls.__dataclass_fields__)[1:])}; a batch above 1 needs a crop. Correct it."
        )

    def record(self) -> dict[str, Any]:
        """The fields that differ from their defaults."""
        defaults = asdict(Sampling(""))
        return {name: value for name, value in asdict(self).items() if value != defaults[name]}

    @property
    def full_preprocessing(self) -> dict[str, Any]:
        """With the defaults written out."""
        return Preprocessing(**self.preprocessing).record()

    def preprocess(self, image: ImageArray) -> Array:
        return np.asarray(Preprocessing(**self.preprocessing)(image, self.channels)[0])


def stage_seed(seed: int, stage: int) -> int:
    """The seed of a later stage of training. It has 63 bits, so that no other seed or stage draws its numbers."""
    return int(np.random.SeedSequence([seed, stage]).generate_state(1, np.uint64)[0]) >> 1 | 1 << 62


def pass_seed(seed: int, number: int, rank: int = 0, ranks: int = 1) -> int:
    """For Dropout and its like in one forward pass."""
    return ((seed % 2**32 * 1_000_003 + number) * ranks + rank) % 2**32


class Sampler:
    """The val split comes in its order, with no augmentation and with its crops from the middle."""

    def __init__(self, data: DataSet, settings: Sampling, cut: Cut) -> None:
        if settings.split == "val":
            data = with_splits(data, data.val, [])
            settings = replace(settings, scales=(1, 1), flip=False, colour=0, rotate=0, hold_out=0)
        data = holding_out(data, settings.held_out(len(data.train)))
        if not data.train:
            raise EcaffeError(f"{settings.data}: the set has no images to train on. Add some.")
        self.data = data
        self.settings = settings
        self.cut = cut
        self._cache: dict[int, tuple[ImageArray, object]] = {}
        self._cached_bytes = 0

    def _load(self, index: int) -> tuple[ImageArray, object]:
        loaded = self._cache.get(index) or self.data.load(self.data.train[index])
        # A step on one whole image leaves time to decode the next, and needs the memory itself.
        if self.settings.crop and index not in self._cache and self._cached_bytes < _CACHE_BYTES:
            self._cache[index] = loaded
            self._cached_bytes += sum(np.asarray(part).nbytes for part in loaded)
        return loaded

    def _sample(self, number: int) -> tuple[Array, Array]:
        """Every image once in each pass, in an order of that pass's own."""
        settings = self.settings
        count = len(self.data.train)
        index = number % count
        if settings.split != "val":
            index = int(np.random.default_rng([settings.seed, 0, number // count]).permutation(count)[index])
        rng = np.random.default_rng([settings.seed, 1, number])
        x, y = self.cut(*self._load(index), settings, rng)
        if settings.flip and rng.random() < 0.5:
            x, y = x[..., ::-1], y[..., ::-1]
        if settings.colour:
            x = augmentation.recoloured(x, Preprocessing(**settings.preprocessing), settings.colour, rng)
        if settings.rotate:
            x, y = augmentation.rotated(x, y, rng.uniform(-settings.rotate, settings.rotate), settings.ignore_label)
        if settings.framing:
            rows, cols = (slice(frame.before, -frame.after or None) for frame in settings.framings)
            y = y[:, rows, cols]
        return x, y

    def __call__(self, number: int) -> Batch:
        samples = [self._sample(number * self.settings.batch + i) for i in range(self.settings.batch)]
        return tuple(np.stack(values) for values in zip(*samples))


def prefetched(batches: Callable[[int], Batch], first: int) -> Generator[Batch, None, None]:
    """Batch `first` and those after it, made in the background."""
    with background.workers(1) as pool:
        waiting: deque[Future[Batch]] = deque(pool.submit(batches, first + i) for i in range(_AHEAD))
        while True:
            waiting.append(pool.submit(batches, first + _AHEAD))
            first += 1
            yield waiting.popleft().result()
