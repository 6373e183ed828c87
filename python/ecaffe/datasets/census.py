"""What a set's masks hold, gathered in memory that does not grow with their number."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from typing import Any

import cv2
import numpy as np
import skimage.measure

from ecaffe.datasets.classes import Colour
from ecaffe.datasets.masks import UNLABELLED, Labels, Mask

_NAMED = 100  # files for each value, for the errors
_DARK = 32
_LIGHT = 223
_STRAY_PLATEAUS = 1e-3
_MANY_OBJECTS = 8
LEAST_BLANK_OF_SCRIBBLES = 80  # percent of the pixels
_LEAST_BLANK_OF_DABS = 90  # percent; below it, only thin marks are taken for scribbles
_WIDEST_STROKE = 1 / 12  # of the image's side
_MOST_SHARED_OF_SCRIBBLES = 0.05  # of their outlines; strokes touch each other only by chance
_SPLIT_OBJECTS = 1.2  # parts for each object, as some lie behind others


def _plateaus(labels: Labels) -> Any:
    """How many pixels of each grey lie in a flat patch. Blurred edges and JPEG's ripples have none."""
    greys = labels.clip(0, 255).astype(np.uint8)
    patch = np.ones((7, 7), np.uint8)
    return np.bincount(greys[cv2.erode(greys, patch) == cv2.dilate(greys, patch)], minlength=256)


def _may_number_objects(labels: Labels, values: list[int]) -> bool:
    """Return whether its values are 1, 2, 3 and so on, each in about one place."""
    count = max(values, default=0)
    if values != list(range(count + 1)):
        return False
    return count < _MANY_OBJECTS or skimage.measure.label(labels.clip(0), return_num=True)[1] <= _SPLIT_OBJECTS * count


def _outlines(labels: Labels, commonest: int) -> tuple[int, int]:
    """Return the length of all outlines, and of those that the commonest value has no part in, times the side."""
    total = 0
    shared = 0
    for first, second in ((labels[1:], labels[:-1]), (labels[:, 1:], labels[:, :-1])):
        differ = first != second
        total += int(differ.sum())
        shared += int(np.sum((first[differ] != commonest) & (second[differ] != commonest)))
    side = math.isqrt(labels.size)
    return total * side, shared * side


@dataclass
class Count:
    """Of one mask."""

    pixels: dict[int, int]  # by stored value
    unlabelled: int
    colours: dict[int, Colour]  # of the palette's indices that it uses
    no_data: int | None
    is_jpeg: bool
    may_number_objects: bool
    plateaus: Any
    outlines: tuple[int, int]

    @classmethod
    def of(cls, mask: Mask) -> "Count":
        values, counts = np.unique(mask.labels, return_counts=True)
        pixels = dict(zip(values.tolist(), counts.tolist()))
        unlabelled = pixels.pop(UNLABELLED, 0)
        may_be_soft = mask.is_jpeg or any(_DARK < value < _LIGHT for value in pixels)
        return cls(
            pixels=pixels,
            unlabelled=unlabelled,
            colours={} if mask.palette is None else {index: tuple(mask.palette[index].tolist()) for index in pixels},
            no_data=mask.no_data,
            is_jpeg=mask.is_jpeg,
            may_number_objects=_may_number_objects(mask.labels, list(pixels)),
            plateaus=_plateaus(mask.labels) if may_be_soft else 0,
            outlines=_outlines(mask.labels, values[counts.argmax()]),
        )


@dataclass
class Census:
    train: Counter[int] = field(default_factory=Counter)  # pixels by stored value
    both: Counter[int] = field(default_factory=Counter)  # with the val masks'
    unlabelled: Counter[bool] = field(default_factory=Counter)  # pixels, by whether their mask trains
    files: dict[int, list[str]] = field(default_factory=lambda: defaultdict(list))  # some that hold each value
    jpegs: list[str] = field(default_factory=list)
    colours: set[tuple[int, Colour]] = field(default_factory=set)  # each index in use, with its colours
    no_data: set[int] = field(default_factory=set)
    value_counts: set[int] = field(default_factory=set)  # how many values beside 0 the masks have
    all_may_number_objects: bool = True
    plateaus: Any = 0
    outlines: Counter[bool] = field(default_factory=Counter)  # by whether their mask trains
    shared_outlines: Counter[bool] = field(default_factory=Counter)

    def add(self, name: str, count: Count, trains: bool) -> None:
        self.both.update(count.pixels)
        if trains:
            self.train.update(count.pixels)
        self.unlabelled[trains] += count.unlabelled
        self.outlines[trains] += count.outlines[0]
        self.shared_outlines[trains] += count.outlines[1]
        self.colours.update(count.colours.items())
        if count.no_data is not None:
            self.no_data.add(count.no_data)
        self.value_counts.add(len(count.pixels.keys() - {0}))
        self.all_may_number_objects &= count.may_number_objects
        self.plateaus = self.plateaus + count.plateaus
        for named in [self.jpegs] if count.is_jpeg else (self.files[value] for value in count.pixels):
            if len(named) < _NAMED:
                named.append(name)

    def palettes_differ(self) -> bool:
        return len({index for index, _ in self.colours}) < len(self.colours)

    def seems_to_number_objects(self) -> bool:
        return self.all_may_number_objects and max(self.value_counts, default=0) >= _MANY_OBJECTS

    def blank_of_scribbles(self) -> int | None:
        """Return the value that is unlabelled if the masks are scribbles, or None if they cannot be.

        Scribbles leave most pixels blank, mark at least two classes, and lie apart from each other.
        """
        trains = bool(self.train)
        pixels = self.train or self.both
        if len(pixels) < 3 or self.shared_outlines[trains] > _MOST_SHARED_OF_SCRIBBLES * self.outlines[trains]:
            return None
        commonest, count = pixels.most_common(1)[0]
        width = 2 * (pixels.total() - count) / max(self.outlines[trains], 1)  # a stroke has two long outlines
        least_blank = LEAST_BLANK_OF_SCRIBBLES if width < _WIDEST_STROKE else _LEAST_BLANK_OF_DABS
        return commonest if 100 * count / pixels.total() > least_blank else None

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
