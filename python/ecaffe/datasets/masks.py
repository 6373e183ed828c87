"""Label masks in the forms that tools save them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ecaffe.datasets import sbd
from ecaffe.datasets.classes import Colour
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Size, size_text
from ecaffe.images import decoding
from ecaffe.images.decoding import Stored

Labels = NDArray[np.integer]

MOST_PIXELS = 100_000_000  # of an image or a mask in a data set
_MOST_COLOURS = 4096
_GREY_NOISE = 24
_FLAT, _MOST_LABELS_IN_ONE = 0.75, 64  # in a mask, so many pixels are as their neighbours


class UnknownColour(EcaffeError):
    """A mask has colours that stand for no class."""


def _voc_palette() -> NDArray[np.uint8]:
    """An index's bits are dealt to red, green and blue in turn, from the top bit down."""
    index = np.arange(256)[:, None]
    return np.sum([(index >> (3 * bit + np.arange(3)) & 1) << (7 - bit) for bit in range(3)], 0).astype(np.uint8)


PALETTE = _voc_palette()
_VOC_COLOURS = {tuple(PALETTE[index].tolist()): index for index in (*range(21), 255)}


def _from_colours(path: object, image: Image.Image, colours: Mapping[Colour, int]) -> Labels:
    """One colour at a time, which takes a few bytes a pixel."""
    known = colours or _VOC_COLOURS
    used: list[Any] = [colour for _, colour in image.getcolors(_MOST_COLOURS) or ()]
    rgb = np.asarray(image)
    if used and all(colour in known for colour in used):
        labels = np.zeros(rgb.shape[:2], np.min_scalar_type(max(known.values())))
        for colour in used:
            labels[cv2.inRange(rgb, colour, colour) > 0] = known[colour]
        return labels
    if used and all(len(set(colour)) == 1 for colour in used) and not colours:
        return np.ascontiguousarray(rgb[..., 0])
    if not used:
        raise UnknownColour(
            f"{path}: it has over {_MOST_COLOURS} colours. Is it a photograph, or was it resized smoothly?"
        )
    strange = next(colour for colour in used if colour not in known)
    raise UnknownColour(f"{path}: no class has the colour {strange}. List each class as 'NAME R G B' in classes.txt.")


def _from_palette(path: object, image: Image.Image, colours: Mapping[Colour, int]) -> Labels:
    if colours:
        return _from_colours(path, image.convert("RGB"), colours)
    indices = np.asarray(image)
    palette = np.array(image.getpalette() or [0] * 3).reshape(-1, 3)
    greys = palette[indices.clip(max=len(palette) - 1), 0]
    if (palette != palette[:, :1]).any() or (greys == indices).all():
        return indices
    if np.isin(greys, (0, 255)).all():
        return np.asarray(greys)
    raise EcaffeError(
        f"{path}: its palette is grey but not 0, 1, 2, ..., so the label could be the index or the grey. "
        "Save it as a plain grey PNG."
    )


def _whole_numbers(path: object, values: Any) -> Labels:
    if values.dtype.kind == "f" and (not np.isfinite(values).all() or (values % 1).any()):
        raise EcaffeError(f"{path}: its labels are not whole numbers. Save class numbers.")
    return np.asarray(
        values if values.dtype in (np.uint8, np.uint16) else values.clip(-(2**20), 2**20).astype(np.int32)
    )


def is_jpeg(stored: Stored) -> bool:
    return decoding.start_of(stored).startswith(b"\xff\xd8")


def jpeg_fault(path: object) -> str:
    return f"{path}: JPEG blurs labels into each other. Save the masks as PNG, from their source."


def size_fault(mask: object, size: Sequence[int], wanted: Sequence[int]) -> EcaffeError:
    return EcaffeError(
        f"{mask}: the mask is {size_text(size)} but its image is {size_text(wanted)}. Save both at one size."
    )


def likeness(stored: Stored) -> int:
    """How much a file looks like a mask: 0 as a photograph does, 1 if it is flat, and 2 if it has one band too."""
    decoding.require_size(decoding.size_of(stored), stored, MOST_PIXELS)
    image = decoding.open_image(stored)
    values = np.atleast_3d(np.asarray(image))
    is_flat = (values[:, 1:] == values[:, :-1]).all(2).sum() >= _FLAT * values[:, 1:, 0].size
    has_few = len(np.unique(values[::4, ::4, 0])) <= _MOST_LABELS_IN_ONE
    return 0 if not (is_flat and has_few) or image.format == "JPEG" else 1 + (values.shape[2] == 1)


def read(stored: Stored, colours: Mapping[Colour, int], sizes: Sequence[Size] = ()) -> Labels:
    """A palette's index, a grey value of 8 or 16 bits, or the class of a colour: VOC's, or those given.

    It is not decoded if it has none of its image's `sizes`, however it is turned.
    """
    if isinstance(stored, Path) and stored.suffix.lower() == ".mat":
        return sbd.read_mask(stored)
    size = decoding.size_of(stored)
    decoding.require_size(size, stored, MOST_PIXELS)
    if sizes and sorted(size) != sorted(sizes[0]):
        raise size_fault(stored, size, sizes[0])
    image = decoding.turned(decoding.open_image(stored))
    if is_jpeg(stored):  # of use only if it is black and white
        if np.ptp(np.asarray(image.convert("RGB")), 2).max() > _GREY_NOISE:
            raise EcaffeError(jpeg_fault(stored))
        return np.asarray(image.convert("L"))
    if image.mode == "P":
        return _from_palette(stored, image, colours)
    if image.mode in ("1", "L", "LA"):
        return np.asarray(image.convert("L"))
    if image.mode.startswith(("I", "F")):
        return _whole_numbers(stored, np.asarray(image))
    return _from_colours(stored, image.convert("RGB"), colours)


def plateaus(labels: Labels) -> NDArray[np.int64]:
    """How many pixels of each grey lie in a flat patch. Blurred edges and JPEG's ripples have none."""
    patch = np.ones((7, 7), np.uint8)
    return np.bincount(labels[cv2.erode(labels, patch) == cv2.dilate(labels, patch)], minlength=256)


def to_image(labels: Labels) -> Image.Image:
    """With VOC's palette, or as 16-bit grey past 256 classes."""
    if labels.max(initial=0) > 255:
        return Image.fromarray(labels.astype(np.uint16))
    image = Image.fromarray(labels.astype(np.uint8))
    image.putpalette(PALETTE.tobytes())
    return image
