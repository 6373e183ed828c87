"""The type, the bands and the range of a set's images, and how they are to be read."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ecaffe.datasets import masks, splits
from ecaffe.errors import EcaffeError, counted
from ecaffe.files import AnyPath, Progress
from ecaffe.images import decoding
from ecaffe.images.reading import PixelScale, has_alpha, without_hot_pixels
from ecaffe.images.sources import Samples, Stored, require_size


@dataclass
class Range:
    type: str
    low: list[float]  # of each band
    high: list[float]
    has_alpha: bool = False  # its fourth band is tagged so


def checked_samples(stored: Stored, upright: bool = True) -> Samples:
    require_size(decoding.size_of(stored), stored, masks.MOST_PIXELS)
    return decoding.samples(stored, upright)


def range_of(values: Samples, stored: Stored, pixel_scale: PixelScale, is_a_models: bool = False) -> Range:
    """A model's reading is tried too, so that an image that it cannot take is named before any is used."""
    if is_a_models:
        pixel_scale(values if values.dtype.kind == "f" else values[:1, :1], stored)
    is_rgba = values.shape[2] == 4 and values.dtype == np.uint8 and not pixel_scale.bands and has_alpha(stored)
    values = pixel_scale.picked(values, stored)
    if values.dtype.kind not in "uif":
        raise EcaffeError(f"{stored}: its samples are {values.dtype.name}. Save whole or real numbers.")
    if values.dtype == np.uint8:  # it is never scaled
        bands = np.ma.getdata(values).transpose(2, 0, 1)
        ends = [(float(band.min()), float(band.max())) for band in bands]
    else:
        ends = [without_hot_pixels(values[..., band]) for band in range(values.shape[2])]
    low, high = map(list, zip(*ends))
    return Range("float32" if values.dtype.kind == "f" else values.dtype.name, low, high, is_rgba)


@dataclass
class Ranges:
    """Gathers each image's. Only training images count for the range."""

    kinds: Counter[tuple[str, int]] = field(default_factory=Counter)  # type and bands
    examples: dict[tuple[str, int], str] = field(default_factory=dict)
    low: Any = np.nan
    high: Any = np.nan
    with_alpha: int = 0

    def add(self, stored: Stored, found: Range, counts: bool) -> None:
        is_usual = found.type == "uint8" and len(found.low) in (1, 3)  # grey and colour may be mixed
        kind = found.type, 3 if is_usual else len(found.low)
        self.kinds[kind] += 1
        self.with_alpha += found.has_alpha
        self.examples.setdefault(kind, str(stored))
        if counts and len(self.kinds) == 1:
            self.low, self.high = np.fmin(self.low, found.low), np.fmax(self.high, found.high)

    def pixel_scale(self, bands: Sequence[int], folder: AnyPath) -> PixelScale:
        if self.kinds.keys() == {("uint8", 3), ("uint8", 4)} and self.with_alpha == self.kinds["uint8", 4]:
            self.kinds["uint8", 3] += self.kinds.pop(("uint8", 4))  # beside RGB, a fourth band is just transparency
        if len(self.kinds) > 1:
            found = "; ".join(
                f"{count} of {kind} with {n} bands, such as {self.examples[kind, n]}"
                for (kind, n), count in self.kinds.most_common(3)
            )
            raise EcaffeError(f"{folder}: its images are of several kinds: {found}. Save them alike, or use --bands.")
        kind, count = next(iter(self.kinds))
        if kind == "uint8":
            return PixelScale(tuple(bands), max(count, 3))
        low, high = np.nan_to_num([self.low, self.high])
        if count in (1, 3):  # one range keeps the colours
            low, high = low.min(keepdims=True), high.max(keepdims=True)
        if (low == high).all():
            raise EcaffeError(f"{folder}: every training image is {low[0]:g} all over. Check the files.")
        high = np.where(high > low, high, low + 1)
        return PixelScale(tuple(bands), max(count, 3), kind, tuple(low.tolist()), tuple(high.tolist()))

    def text(self, pixel_scale: PixelScale) -> str:
        kind, count = next(iter(self.kinds))
        bands = "grey or RGB" if (kind, count) == ("uint8", 3) else counted(count, "band")
        chosen = f" (--bands {','.join(map(str, pixel_scale.bands))})" if pixel_scale.bands else ""
        scaled = "; the training images' range is scaled to 0 to 255" if pixel_scale.low else ""
        low, high = np.nan_to_num([np.atleast_1d(self.low), np.atleast_1d(self.high)])
        return f"{kind}, {bands}{chosen}, from {low.min():g} to {high.max():g}{scaled}"


def survey_images(
    train: Sequence[Any],
    val: Sequence[Any],
    folder: AnyPath,
    progress: Progress,
    bands: Sequence[int],
    known: PixelScale | None,
) -> tuple[PixelScale, str]:
    """Check items that start with an image. Gives how to read them, unless that is `known`; and that in words."""
    ranges = Ranges()
    asked = known or PixelScale(tuple(bands))
    faults: list[str] = []

    def read(item: Any) -> Range:
        return range_of(checked_samples(item[0]), item[0], asked, bool(known))

    for items in (train, val):
        for item, found in splits.survey(items, read, progress, faults):
            ranges.add(item[0], found, items is train or not train)
    splits.refuse(faults, folder)
    pixel_scale = known or ranges.pixel_scale(bands, folder)
    return pixel_scale, ranges.text(pixel_scale)
