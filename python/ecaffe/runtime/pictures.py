"""Pictures as files, and as a net's input."""

import json
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ecaffe import files
from ecaffe.errors import EcaffeError
from ecaffe.graph.geometry import Size
from ecaffe.runtime import decoding
from ecaffe.runtime.decoding import Embedded, Page, Samples, Stored

if TYPE_CHECKING:  # reading pictures needs no Caffe
    from ecaffe.graph.prototxt import NetFile
    from ecaffe.runtime.caffemodel import Array

Picture = NDArray[Any]  # height x width x RGB or more bands, from 0 to 255; float32 if it was scaled


@dataclass(frozen=True)
class Reading:
    """How a file's samples become a picture. It is found on a training set, and stored with the net.

    Each band's `low` becomes 0 and its `high` 255. The default is for grey or RGB pictures of 8 bits.
    """

    bands: tuple[int, ...] = ()  # from 1; none for all
    count: int = 3  # of the picture's channels
    type: str = "uint8"
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()

    @classmethod
    def of(cls, net: "NetFile") -> "Reading":
        return cls.parse(net.records.get("pictures", {}), net.source)

    @classmethod
    def parse(cls, record: dict[str, Any], source: str) -> "Reading":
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
        return {} if self == Reading() else json.loads(json.dumps(asdict(self)))

    def picked(self, values: Samples, name: object) -> Samples:
        if max(self.bands, default=0) > values.shape[2]:
            raise EcaffeError(
                f"{name}: it has {values.shape[2]} bands, and band {max(self.bands)} is asked for. Check --bands."
            )
        return values[..., [band - 1 for band in self.bands]] if self.bands else values

    def _scaled(self, values: Samples, name: object) -> Picture:
        if not self.low and values.dtype == np.uint16:
            return np.asarray(values >> 8, np.uint8)  # the full range, for a net that knows no other
        if self.type == "uint8" and values.dtype.kind == "f" and values.min() >= 0 and 1 < values.max() <= 255:
            return np.asarray(np.ma.filled(values, 0), np.uint8)  # the usual range, kept as floats
        if values.dtype.name != self.type and not (values.dtype.kind == "f" and self.type.startswith("float")):
            raise EcaffeError(
                f"{name}: its samples are {values.dtype.name}, and the net was trained on {self.type}. "
                "Give pictures like those, or train on pictures like this."
            )
        if not self.low:
            return np.asarray(values)
        low, high = np.array([self.low, self.high], np.float32)
        scaled = np.ma.filled((values.astype(np.float32) - low) * (255 / (high - low)), 0)
        return np.nan_to_num(scaled, copy=False, nan=0, posinf=255, neginf=0)

    def __call__(self, values: Samples, name: object) -> Picture:
        values = self.picked(values, name)
        if values.shape[2] == 4 and self.count == 3 and not self.bands and decoding.has_alpha(name):
            values = values[..., :3]
        bands = values.shape[2]
        if max(bands, 3) != self.count or len(self.low) not in (0, 1, bands):
            wanted = len(self.low) if len(self.low) > 1 else self.count
            raise EcaffeError(
                f"{name}: it has {bands} bands, and the net takes {wanted}. Choose with --bands, as in 1,2,3."
            )
        picture = self._scaled(values, name)
        if bands == 2:  # a net for RGB gets their mean as its third
            return np.dstack([picture, picture.mean(2).astype(picture.dtype)])
        return picture.repeat(3, 2) if bands == 1 else picture


def read(stored: Stored, upright: bool = True, reading: Reading | None = None) -> Picture:
    """Turned as its EXIF says."""
    return (reading or Reading())(decoding.samples(stored, upright), stored)


def given(image: Stored | Picture, reading: Reading | None = None) -> Picture:
    """A user's file or array."""
    if isinstance(image, np.ndarray):
        is_usual = image.ndim == 3 and image.shape[2] == 3 and image.dtype == np.uint8
        if not image.size or not (is_usual or (reading and reading.record() and image.ndim in (2, 3))):
            raise EcaffeError(f"The image is {image.dtype} {image.shape}. Give uint8, height x width x RGB.")
        return (reading or Reading())(np.atleast_3d(image), "The image")
    if not isinstance(image, Page | Embedded) and len(found := decoding.pages(Path(image))) > 1:
        message = f"{image}: only the first of its {len(found)} pages is used; 'ecaffe predict' takes them all."
        warnings.warn(message, stacklevel=3)
    return read(image, reading=reading)


def shown(picture: Picture) -> NDArray[np.uint8]:
    """For the eye: the first three bands, in 8 bits."""
    return np.asarray(picture[..., :3].clip(0, 255), np.uint8)


def write(path: files.AnyPath, image: Image.Image | Picture) -> None:
    with files.replacing(path) as partial:
        (image if isinstance(image, Image.Image) else Image.fromarray(image)).save(partial)


def resized(picture: Picture, size: Size, box: tuple[float, float, float, float] | None = None) -> Picture:
    """`box` is the part to take: left, top, right, bottom."""

    def by_pillow(values: Picture) -> Picture:
        return np.asarray(Image.fromarray(values).resize(size[::-1], Image.Resampling.BILINEAR, box))

    if picture.dtype == np.uint8 and picture.shape[2] == 3:
        return by_pillow(picture)
    return np.dstack([by_pillow(band.astype(np.float32)) for band in picture.transpose(2, 0, 1)])


def mirrored(picture: Picture, margins: Sequence[tuple[int, int]]) -> Picture:
    """Extended by so many pixels before and after its rows, and its columns."""
    return np.pad(picture, (*margins, (0, 0)), "symmetric") if np.any(margins) else picture


@dataclass(frozen=True)
class Preprocessing:
    """input = (pixel - mean) / std, with pixels from 0 to 255 in the channel order given.

    The default is that of Caffe's ImageNet models.
    """

    order: str = "BGR"
    mean: tuple[float, ...] = (103.939, 116.779, 123.68)
    std: tuple[float, ...] = (1.0, 1.0, 1.0)

    @classmethod
    def of(cls, net: "NetFile") -> "Preprocessing":
        return cls.parse(net.records.get("preprocessing", {}), net.source)

    @classmethod
    def parse(cls, record: dict[str, Any], source: str) -> "Preprocessing":
        try:
            found = cls(**record)
            numbers = np.array([found.mean, found.std], float)
            if (
                found.order in ("RGB", "BGR")
                and numbers.shape == (2, 3)
                and np.isfinite(numbers).all()
                and numbers[1].all()
            ):
                return found
        except (TypeError, ValueError):
            pass
        raise EcaffeError(
            f"{source}: its 'preprocessing' needs an order (RGB or BGR), three means "
            "and three stds that are not 0. Repair or remove it."
        )

    def record(self) -> dict[str, Any]:
        return asdict(self)

    def of_noise(self, rng: np.random.Generator, size: Size, channels: int) -> "Array":
        """An input of the usual range, whatever the pictures are."""
        return self(rng.integers(0, 256, (*size, 3), np.uint8), channels)

    def __call__(self, picture: Picture, channels: int = 3) -> "Array":
        """1 x channels x height x width."""
        bands = picture.shape[2]
        if bands > 3 and channels != bands:
            raise EcaffeError(f"The picture has {bands} bands, and the net takes {channels}. Choose with --bands.")
        order = [*((0, 1, 2) if self.order == "RGB" else (2, 1, 0)), *range(3, bands)]
        values = np.empty((bands, *picture.shape[:2]), np.float32)
        # Further bands are treated as the average of the first three.
        means, stds = ([*numbers, *[sum(numbers) / 3] * (bands - 3)] for numbers in (self.mean, self.std))
        for plane, band, mean, std in zip(values, order, means, stds):
            np.subtract(picture[..., band], np.float32(mean), out=plane)
            plane /= np.float32(std)
        return (values if channels == bands else values.mean(0, keepdims=True).repeat(channels, 0))[None]


IMAGENET_RGB = Preprocessing("RGB", (123.675, 116.28, 103.53), (58.395, 57.12, 57.375))
