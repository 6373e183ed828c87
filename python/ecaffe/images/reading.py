"""From a file's samples to an image."""

import json
import math
import os
import warnings
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from ecaffe.arrays import ImageArray
from ecaffe.errors import EcaffeError
from ecaffe.images import tiffs
from ecaffe.images.decoding import is_tiff, pages, samples
from ecaffe.images.sources import Embedded, Page, Samples, Stored
from ecaffe.records import Described

_USUAL_DEPTHS = (8, 10, 12, 14, 16)
_HOT_SHARE = 1e-4  # of the pixels


def has_alpha(stored: Any) -> bool:
    """Return whether it is a TIFF whose last band is tagged as transparency."""
    if not is_tiff(stored):
        return False
    with tiffs.opened(stored) as tiff:
        return tiff.has_alpha


def without_hot_pixels(values: Samples) -> tuple[float, float]:
    """Return the least and the most of the valid values, less the few that lie far outside all the others."""
    valid = np.ma.compressed(np.ma.masked_invalid(values) if values.dtype.kind == "f" else values)
    if not valid.size:
        return np.nan, np.nan
    few = min(math.ceil(_HOT_SHARE * valid.size), (valid.size - 1) // 2)
    low, high = np.partition(valid, [few, -1 - few])[[few, -1 - few]].astype(float)
    if low < high:
        valid = valid[(valid >= 1.5 * low - 0.5 * high) & (valid <= 1.5 * high - 0.5 * low)]
    return float(valid.min()), float(valid.max())


def _as_8_bits(values: Samples, stored: Any) -> ImageArray:
    """Cameras keep 10, 12 or 14 bits in 16. If no tag says how many, it is the fewest that hold the image."""
    bits = 16
    if is_tiff(stored):
        with tiffs.opened(stored) as tiff:
            bits = max(tiff.bits, 8)
    if bits == 16:
        most = without_hot_pixels(values)[1]
        bits = next((depth for depth in _USUAL_DEPTHS if most < 2**depth), 16)
    return np.asarray(np.minimum(np.ma.filled(values, 0) >> (bits - 8), 255), np.uint8)


@dataclass(frozen=True)
class PixelScale:
    """How a file's samples become an image. It is found on a training set, and stored with the net.

    Each band's `low` becomes 0 and its `high` 255. The default is for grey or RGB images of 8 bits.
    """

    bands: tuple[int, ...] = ()  # from 1; none for all
    count: int = 3  # of the image's channels
    type: str = "uint8"
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()

    @classmethod
    def of(cls, net: Described) -> "PixelScale":
        return cls.parse(net.records.get("pictures", {}), net.source)

    @classmethod
    def parse(cls, record: dict[str, Any], source: str) -> "PixelScale":
        with suppress(TypeError, ValueError):
            fields: dict[str, Any] = {name: tuple(x) if isinstance(x, list) else x for name, x in record.items()}
            found = cls(**fields)
            spans = np.subtract(found.high, found.low, dtype=float)
            counts = all(type(n) is int and 0 < n < 2**12 for n in (*found.bands, found.count))
            if counts and len(found.low) == len(found.high) and np.all((spans > 0) & np.isfinite(spans)):
                return found
        raise EcaffeError(f"{source}: its 'pictures' needs bands from 1 up, and a high above each low. Repair it.")

    def record(self) -> dict[str, Any]:
        """Empty for the default."""
        return {} if self == PixelScale() else json.loads(json.dumps(asdict(self)))

    def picked(self, values: Samples, name: object) -> Samples:
        if max(self.bands, default=0) > values.shape[2]:
            raise EcaffeError(
                f"{name}: it has {values.shape[2]} bands, and band {max(self.bands)} is asked for. Check --bands."
            )
        return values[..., [band - 1 for band in self.bands]] if self.bands else values

    def _scaled(self, values: Samples, name: object) -> ImageArray:
        if not self.low and values.dtype == np.uint16:
            return _as_8_bits(values, name)
        if self.type == "uint8" and values.dtype.kind == "f" and values.min() >= 0 and 1 < values.max() <= 255:
            return np.asarray(np.ma.filled(values, 0), np.uint8)  # the usual range, kept as floats
        if values.dtype.name != self.type and not (values.dtype.kind == "f" and self.type.startswith("float")):
            raise EcaffeError(
                f"{name}: its samples are {values.dtype.name}, and the net was trained on {self.type}. "
                "Give images like those, or train on images like this."
            )
        if not self.low:
            return np.asarray(values)
        low, high = np.array([self.low, self.high], np.float32)
        scaled = np.ma.filled((values.astype(np.float32) - low) * (255 / (high - low)), 0)
        return np.nan_to_num(scaled, copy=False, nan=0, posinf=255, neginf=0)

    def __call__(self, values: Samples, name: object) -> ImageArray:
        values = self.picked(values, name)
        if values.shape[2] == 4 and self.count == 3 and not self.bands and has_alpha(name):
            values = values[..., :3]
        bands = values.shape[2]
        if max(bands, 3) != self.count or len(self.low) not in (0, 1, bands):
            wanted = len(self.low) if len(self.low) > 1 else self.count
            raise EcaffeError(
                f"{name}: it has {bands} bands, and the net takes {wanted}. Choose with --bands, as in 1,2,3."
            )
        image = self._scaled(values, name)
        if bands == 2:  # a net for RGB gets their mean as its third
            return np.dstack([image, image.mean(2).astype(image.dtype)])
        return image.repeat(3, 2) if bands == 1 else image


def read(stored: Stored, upright: bool = True, pixel_scale: PixelScale | None = None) -> ImageArray:
    """Turned as its EXIF says."""
    return (pixel_scale or PixelScale())(samples(stored, upright), stored)


def as_array(image: Image.Image | ImageArray) -> ImageArray:
    """A PIL image is turned as its EXIF says, as its file would be."""
    if isinstance(image, np.ndarray):
        return image
    upright = ImageOps.exif_transpose(image)
    return np.asarray(upright if upright.mode.startswith(("I", "F")) else upright.convert("RGB"))


def given(image: Stored | ImageArray | Image.Image, pixel_scale: PixelScale | None = None) -> ImageArray:
    """A user's file, array or PIL image."""
    if not isinstance(image, str | os.PathLike | Page | Embedded | np.ndarray | Image.Image):
        raise EcaffeError(f"The image is a {type(image).__name__}. Give a file, a PIL image or a NumPy array.")
    if isinstance(image, np.ndarray | Image.Image):
        image = as_array(image)
        is_usual = image.ndim == 3 and image.shape[2] == 3 and image.dtype == np.uint8
        if not image.size or not (is_usual or (pixel_scale and pixel_scale.record() and image.ndim in (2, 3))):
            raise EcaffeError(f"The image is {image.dtype} {image.shape}. Give uint8, height x width x RGB.")
        return (pixel_scale or PixelScale())(np.atleast_3d(image), "The image")
    count = 1 if isinstance(image, Page | Embedded) else len(pages(Path(image)))
    if count > 1:
        message = f"{image}: only the first of its {count} pages is used; 'ecaffe predict' takes them all."
        warnings.warn(message, stacklevel=3)
    return read(image, pixel_scale=pixel_scale)
