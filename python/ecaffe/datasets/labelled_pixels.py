"""Images with a label for each pixel, and how a pair of them is read."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ecaffe.arrays import ImageArray
from ecaffe.datasets import masks, matching, ranges
from ecaffe.datasets.classes import Colour
from ecaffe.datasets.layouts.layout import Choices, Drawn, Pair
from ecaffe.datasets.masks import Labels
from ecaffe.datasets.summary import DataSummary
from ecaffe.images import decoding
from ecaffe.images.decoding import Samples
from ecaffe.images.reading import PixelScale

VOID = matching.NO_CLASS  # what `load` gives for pixels that count for nothing

_AS_STORED = "are used as they are stored, as only so do their labels fit"
_IN_DOUBT = "are turned so, though their labels would fit them as they are stored too; look at data.png"


@dataclass
class Segmentations:
    train: list[Pair]
    val: list[Pair]
    classes: list[str]
    void: int | None = None
    colours: dict[Colour, int] = field(default_factory=dict)
    white: int | None = None  # in black and white masks, the least value that stands for class 1
    renumbered: dict[int, int] = field(default_factory=dict)  # where a model has the classes in another order
    pixel_scale: PixelScale = field(default_factory=PixelScale)
    summary: DataSummary = field(default_factory=DataSummary)
    notes: list[str] = field(default_factory=list)
    void_class: int | None = None  # one of `classes` that counts for nothing
    choices: Choices = field(default_factory=Choices)
    values_in: dict[Any, tuple[int, ...]] = field(default_factory=dict)  # in each training image's mask
    lists: list[Path] = field(default_factory=list)

    def labelled(self, stored: Any) -> Labels:
        """The labels that a mask's values stand for."""
        labels = np.array(stored >= self.white if self.white else stored, np.int32)
        if self.renumbered:
            table = np.arange(max(labels.max(initial=0), *self.renumbered) + 1, dtype=np.int32)
            table[list(self.renumbered)] = list(self.renumbered.values())
            labels = np.where(labels < 0, labels, table[labels.clip(0)])
        labels[(stored == self.void) | (labels == self.void_class)] = VOID
        return labels

    def load(self, pair: Pair) -> tuple[ImageArray, Labels]:
        values, stored, _ = read_pair(pair, self.colours)
        return self.pixel_scale(values, pair[0]), self.labelled(stored).astype(
            np.int16 if len(self.classes) < 2**15 else np.int32
        )


def read_pair(pair: Pair, colours: dict[Colour, int]) -> tuple[Samples, Labels, str]:
    """The image, its stored labels, and a remark if its EXIF turns it."""
    image, mask = pair
    values = ranges.checked_samples(image)
    sizes = list(dict.fromkeys([values.shape[:2], decoding.size_of(image)]))
    labels = mask.labels(sizes) if isinstance(mask, Drawn) else masks.read(mask, colours, sizes)
    if labels.shape not in sizes:
        raise masks.size_fault(mask, labels.shape, sizes[0])
    if labels.shape != sizes[0]:  # drawn by a tool that ignores EXIF
        return ranges.checked_samples(image, upright=False), labels, _AS_STORED
    return values, labels, _IN_DOUBT if len(sizes) == 1 and decoding.is_turned(image) else ""
