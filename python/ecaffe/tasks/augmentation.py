"""Random changes of colour and angle, on samples that are preprocessed already."""

import cv2
import numpy as np

from ecaffe.arrays import Array
from ecaffe.images.preprocessing import Preprocessing

_HUE_TURN = np.pi / 2  # radians, at full strength


def _about_grey(saturation: float, angle: float) -> Array:
    """The matrix that stretches colours away from the grey axis, and turns them about it."""
    grey = np.full((3, 3), 1 / 3)
    cross = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]]) / np.sqrt(3)
    turned = np.cos(angle) * (np.eye(3) - grey) + np.sin(angle) * cross
    return np.asarray(grey + saturation * turned, np.float32)


def recoloured(x: Array, preprocessing: Preprocessing, strength: float, rng: np.random.Generator) -> Array:
    """Brightness, contrast and saturation are each scaled by 1 +- strength. Other bands than RGB have no hue."""
    brightness, contrast, saturation = 1 + rng.uniform(-strength, strength, 3)
    angle = _HUE_TURN * strength * rng.uniform(-strength, strength)
    mean, std = (np.array(numbers, np.float32)[:, None, None] for numbers in preprocessing.for_channels(len(x)))
    pixels = x * std + mean
    if len(x) == 3:
        pixels = np.tensordot(_about_grey(saturation, angle), pixels, 1)
    middle = pixels.mean()
    pixels = brightness * (middle + contrast * (pixels - middle))
    return np.asarray((pixels.clip(0, 255) - mean) / std, np.float32)


def rotated(x: Array, y: Array, degrees: float, ignored: int) -> tuple[Array, Array]:
    """About the middle. The corners that open have the mean colour, and count for nothing."""
    height, width = x.shape[1:]
    matrix = cv2.getRotationMatrix2D(((width - 1) / 2, (height - 1) / 2), degrees, 1)

    def turned(planes: Array, interpolation: int, fill: int) -> Array:
        planes = np.ascontiguousarray(planes)
        return np.stack(
            [cv2.warpAffine(p, matrix, (width, height), flags=interpolation, borderValue=fill) for p in planes]
        )

    is_mask = y.shape[1:] == x.shape[1:]
    return turned(x, cv2.INTER_LINEAR, 0), turned(y, cv2.INTER_NEAREST, ignored) if is_mask else y
