"""Pictures as files, and as a net's input."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image

from ecaffe import files
from ecaffe.errors import EcaffeError
from ecaffe.graph.geometry import Size
from ecaffe.graph.prototxt import NetFile
from ecaffe.runtime.caffemodel import Array

Picture = NDArray[np.uint8]  # height x width x RGB

Image.MAX_IMAGE_PIXELS = 500_000_000

_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


def open_image(path: files.AnyPath) -> Image.Image:
    """Decoded in full, whatever its extension says."""
    try:
        with Image.open(path) as image:
            image.load()
            return image
    except Exception as error:  # Pillow lets any type through from a damaged file
        cause = getattr(error, "strerror", None) or "it is cut off, too large, or not a picture"
        raise EcaffeError(f"{path}: cannot read it: {cause}. Replace the file or leave it out.") from None


def turned(image: Image.Image) -> Image.Image:
    """As viewers show it. Pillow's exif_transpose also rewrites the other tags, and fails on any damaged one."""
    try:
        turn = _TURNS[image.getexif()[ExifTags.Base.Orientation]]
    except Exception:  # no orientation, or none that can be read
        return image
    return image.transpose(turn)


def read(path: files.AnyPath, upright: bool = True) -> Picture:
    """Turned as its EXIF says, and in 8-bit RGB, from grey, palette, RGBA, CMYK or 16-bit grey."""
    image = turned(open_image(path)) if upright else open_image(path)
    if image.mode.startswith("I"):
        image = Image.fromarray((np.asarray(image) >> 8).clip(0, 255).astype(np.uint8))
    return np.asarray(image.convert("RGBA").convert("RGB") if image.mode == "P" else image.convert("RGB"))


def given(image: files.AnyPath | Picture) -> Picture:
    """A user's file or array."""
    if not isinstance(image, np.ndarray):
        return read(image)
    if image.ndim != 3 or image.shape[2] != 3 or image.dtype != np.uint8 or not image.size:
        raise EcaffeError(f"The image is {image.dtype} {image.shape}. Give uint8, height x width x RGB.")
    return image


def write(path: files.AnyPath, image: Image.Image | Picture) -> None:
    with files.replacing(path) as partial:
        (image if isinstance(image, Image.Image) else Image.fromarray(image)).save(partial)


def resized(picture: Picture, size: Size) -> Picture:
    return np.asarray(Image.fromarray(picture).resize(size[::-1], Image.Resampling.BILINEAR))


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
    def of(cls, net: NetFile) -> "Preprocessing":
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

    def of_noise(self, rng: np.random.Generator, size: Size, channels: int) -> Array:
        """An input of the usual range, whatever the pictures are."""
        return self(rng.integers(0, 256, (*size, 3), np.uint8), channels)

    def __call__(self, picture: Picture, channels: int = 3) -> Array:
        """1 x channels x height x width."""
        planes = picture.transpose(2, 0, 1)[:: 1 if self.order == "RGB" else -1]
        mean, std = (np.array(values, np.float32)[:, None, None] for values in (self.mean, self.std))
        values = np.ascontiguousarray((planes - mean) / std)
        return (values if channels == 3 else values.mean(0, keepdims=True).repeat(channels, 0))[None]


IMAGENET_RGB = Preprocessing("RGB", (123.675, 116.28, 103.53), (58.395, 57.12, 57.375))
