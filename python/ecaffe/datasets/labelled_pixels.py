"""Images with a label for each pixel, and how a pair of them is read."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ecaffe.arrays import ImageArray
from ecaffe.datasets import masks, matching, ranges
from ecaffe.datasets.classes import Colour
from ecaffe.datasets.layouts.layout import Choices, Drawn, Pair
from ecaffe.datasets.masks import UNLABELLED, Labels, Mask
from ecaffe.datasets.summary import DataSummary
from ecaffe.images import decoding
from ecaffe.images.reading import PixelScale
from ecaffe.images.sources import Samples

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
            lowest = min(0, *self.renumbered)
            table = np.arange(lowest, max(labels.max(initial=0), *self.renumbered) + 1, dtype=np.int32)
            table[np.subtract(list(self.renumbered), lowest)] = list(self.renumbered.values())
            labels = np.where(labels < lowest, labels, table[labels.clip(lowest) - lowest])
        labels[(stored == UNLABELLED) | (stored == self.void) | (labels == self.void_class)] = VOID
        return labels

    def load(self, pair: Pair) -> tuple[ImageArray, Labels]:
        values, mask, _ = read_pair(pair, self.colours)
        labels: Any = self.labelled(mask.labels).astype(np.int16 if len(self.classes) < 2**15 else np.int32)
        return self.pixel_scale(values, pair[0]), labels


def read_pair(pair: Pair, colours: dict[Colour, int]) -> tuple[Samples, Mask, str]:
    """The image, its mask, and a remark if its EXIF turns it. Where the image has no data, there is no label."""
    image, source = pair
    values = ranges.checked_samples(image)
    sizes = list(dict.fromkeys([values.shape[:2], decoding.size_of(image)]))
    mask = Mask(source.labels(sizes)) if isinstance(source, Drawn) else masks.open_mask(source, colours, sizes)
    if mask.labels.shape not in sizes:
        raise masks.size_fault(source, mask.labels.shape, sizes[0])
    remark = _IN_DOUBT if len(sizes) == 1 and decoding.orientation_of(image) > 1 else ""
    if mask.labels.shape != sizes[0]:  # drawn by a tool that ignores EXIF
        values = ranges.checked_samples(image, upright=False)
        remark = _AS_STORED
    return values, replace(mask, labels=masks.without(mask.labels, decoding.missing_in(values))), remark
