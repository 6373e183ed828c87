"""From an image to a net's input."""

import math
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ecaffe.arrays import Array, ImageArray
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Size
from ecaffe.images.editing import resized
from ecaffe.records import Described

FILTERS = ("nearest", "lanczos", "bilinear", "bicubic", "box", "hamming")  # in the order of Pillow's numbers
_MOST_RESIZED = 16  # times the input's pixels


@dataclass(frozen=True)
class Preprocessing:
    """input = (pixel - mean) / std, with pixels from 0 to 255 in the channel order given.

    The default is that of Caffe's ImageNet models.
    """

    order: str = "BGR"
    mean: tuple[float, ...] = (103.939, 116.779, 123.68)
    std: tuple[float, ...] = (1.0, 1.0, 1.0)

    @classmethod
    def of(cls, net: Described) -> "Preprocessing":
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

    def text(self) -> str:
        """As in "RGB, less (123.7, 116.3, 103.5), over (58.4, 57.1, 57.4)"."""
        mean, std = (", ".join(f"{number:.4g}" for number in numbers) for numbers in (self.mean, self.std))
        return f"{self.order}, less ({mean})" if set(self.std) == {1} else f"{self.order}, less ({mean}), over ({std})"

    def is_same_as(self, other: "Preprocessing") -> bool:
        return self.order == other.order and np.allclose([self.mean, self.std], [other.mean, other.std], rtol=1e-6)

    def for_channels(self, count: int) -> tuple[list[float], list[float]]:
        """The means and deviations. A grey channel, or a further band, has the average of the three."""
        own = 3 if count >= 3 else 0
        means, stds = ([*numbers[:own], *[sum(numbers) / 3] * (count - own)] for numbers in (self.mean, self.std))
        return means, stds

    def of_noise(self, rng: np.random.Generator, size: Size, channels: int) -> Array:
        """An input of the usual range, whatever the images are."""
        return self(rng.integers(0, 256, (*size, 3), np.uint8), channels)

    def __call__(self, image: ImageArray, channels: int = 3) -> Array:
        """1 x channels x height x width."""
        bands = image.shape[2]
        if bands > 3 and channels != bands:
            raise EcaffeError(f"The image has {bands} bands, and the net takes {channels}. Choose with --bands.")
        order = [*((0, 1, 2) if self.order == "RGB" else (2, 1, 0)), *range(3, bands)]
        values = np.empty((bands, *image.shape[:2]), np.float32)
        means, stds = self.for_channels(bands)
        for plane, band, mean, std in zip(values, order, means, stds):
            np.subtract(image[..., band], np.float32(mean), out=plane)
            plane /= np.float32(std)
        return (values if channels == bands else values.mean(0, keepdims=True).repeat(channels, 0))[None]


@dataclass(frozen=True)
class View:
    """How a classifier is shown an image. By default all of it is resized to the net's input."""

    share: float = 1  # of the resized image's sides, about its middle, that is kept
    keeps_shape: bool = False  # the image is resized until it covers the input, and not squashed
    filter: str = "bilinear"

    @classmethod
    def of(cls, net: Described) -> "View":
        with suppress(TypeError):
            found = cls(**net.records.get("view", {}))
            if 0 < found.share <= 1 and found.filter in FILTERS:
                return found
        raise EcaffeError(f"{net.source}: its 'view' needs a share up to 1, and a filter such as bicubic. Repair it.")

    def __call__(self, image: ImageArray, size: Size) -> ImageArray:
        """In two steps and in whole pixels, as timm and transformers do it."""
        rows, cols = (math.floor(round(side / self.share, 6)) for side in size)
        if self.keeps_shape:
            scale = max(rows / image.shape[0], cols / image.shape[1])
            rows, cols = (math.floor(round(side * scale, 6)) for side in image.shape[:2])
        top, left = round((rows - size[0]) / 2), round((cols - size[1]) / 2)
        if rows * cols > _MOST_RESIZED * size[0] * size[1]:  # a thin strip: only its middle is resized
            down, across = image.shape[0] / rows, image.shape[1] / cols
            box = left * across, top * down, (left + size[1]) * across, (top + size[0]) * down
            return resized(image, size, box, self.filter)
        return resized(image, (rows, cols), filter=self.filter)[top : top + size[0], left : left + size[1]]


IMAGENET_RGB = Preprocessing("RGB", (123.675, 116.28, 103.53), (58.395, 57.12, 57.375))
