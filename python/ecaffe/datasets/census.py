"""What a set's masks hold, gathered in memory that does not grow with their number."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecaffe.datasets import masks
from ecaffe.datasets.masks import Labels

_NAMED = 100  # files for each value, for the errors
_DARK = 32
_LIGHT = 223
_STRAY_PLATEAUS = 1e-3


@dataclass
class Count:
    """Of one mask."""

    pixels: dict[int, int]  # by stored value
    is_jpeg: bool
    plateaus: Any = 0

    @classmethod
    def of(cls, labels: Labels, is_jpeg: bool) -> "Count":
        values, counts = np.unique(labels, return_counts=True)
        may_be_soft = labels.dtype == np.uint8 and (is_jpeg or bool(np.any((values > _DARK) & (values < _LIGHT))))
        return cls(dict(zip(values.tolist(), counts.tolist())), is_jpeg, masks.plateaus(labels) if may_be_soft else 0)


@dataclass
class Census:
    train: Counter[int] = field(default_factory=Counter)  # pixels by stored value
    both: Counter[int] = field(default_factory=Counter)  # with the val masks'
    files: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))  # some that hold each value
    jpegs: list[str] = field(default_factory=list)
    plateaus: Any = 0

    def add(self, name: str, count: Count, trains: bool) -> None:
        self.both.update(count.pixels)
        if trains:
            self.train.update(count.pixels)
        self.plateaus = self.plateaus + count.plateaus
        for named in [self.jpegs] if count.is_jpeg else (self.files[value] for value in count.pixels):
            if len(named) < _NAMED:
                named.append(name)

    def is_blurred_black_and_white(self) -> bool:
        """Dark and light, flat nowhere else, and with many greys between, as JPEG and soft brushes leave."""
        if (
            not np.any(self.plateaus)
            or len(self.both) < 4
            or not 0 <= min(self.both) <= _DARK < _LIGHT <= max(self.both) <= 255
        ):
            return False
        stray = self.plateaus.sum() - self.plateaus[: _DARK + 1].max() - self.plateaus[_LIGHT:].max()
        return bool(stray <= _STRAY_PLATEAUS * self.plateaus.sum())
