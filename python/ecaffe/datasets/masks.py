"""Label masks in the forms that tools save them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ecaffe.datasets import sbd
from ecaffe.datasets.classes import ANY_COLOUR, MOST_CLASSES, Colour
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Size, size_text
from ecaffe.images import decoding, tiffs
from ecaffe.images.sources import Stored, require_size

Labels = NDArray[np.integer]

MOST_PIXELS = 100_000_000  # of an image or a mask in a data set
UNLABELLED = -(2**21)  # stands among a mask's values where nothing is known; no file's own value is so low
_MOST_COLOURS = 4096
_GREY_NOISE = 24
_BLACK = (0, 0, 0)
_FLAT_SHARE = 0.75  # of a mask's pixels are as their neighbours
_MOST_LABELS_IN_ONE = 64


class UnknownColour(EcaffeError):
    """A mask has colours that stand for no class."""


@dataclass(frozen=True)
class Mask:
    labels: Labels  # as they are stored
    palette: NDArray[np.uint8] | None = None  # if the labels are its indices
    no_data: int | None = None  # the value that the file's tag names
    is_jpeg: bool = False


def _voc_palette() -> NDArray[np.uint8]:
    """An index's bits are dealt to red, green and blue in turn, from the top bit down."""
    index = np.arange(256)[:, None]
    return np.sum([(index >> (3 * bit + np.arange(3)) & 1) << (7 - bit) for bit in range(3)], 0).astype(np.uint8)


PALETTE = _voc_palette()
VOC_COLOURS = {tuple(PALETTE[index].tolist()): index for index in (*range(21), 255)}


def without(labels: Labels, unlabelled: Any) -> Labels:
    """Return the labels with UNLABELLED at these pixels."""
    return np.where(unlabelled, np.int32(UNLABELLED), labels) if np.any(unlabelled) else labels


def _from_colours(path: object, rgb: Any, colours: Mapping[Colour, int]) -> Labels:
    """One colour at a time, which takes a few bytes a pixel."""
    known = colours or VOC_COLOURS
    used: list[Any] = [colour for _, colour in Image.fromarray(rgb).getcolors(_MOST_COLOURS) or ()]
    if ANY_COLOUR in known or (used and all(colour in known for colour in used)):
        labels = np.full(rgb.shape[:2], known.get(ANY_COLOUR, 0), np.min_scalar_type(max(known.values())))
        for colour in known.keys() & (used or known.keys() - {ANY_COLOUR}):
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


def _from_layer(path: object, rgba: Any, colours: Mapping[Colour, int]) -> Labels:
    """What is transparent counts as black, whatever colour it hides; or as unlabelled, if no class is black."""
    rgb = rgba[..., :3].copy()
    alpha = np.ascontiguousarray(rgba[..., 3])
    if alpha.min() == 255 or (not alpha.any() and np.ptp(rgb)):  # some tools leave the fourth channel empty
        return _from_colours(path, rgb, colours)
    is_clear = alpha < 128
    visible = rgb[~is_clear]
    if not colours and (not visible.any() or visible.min() == 255):  # black or white strokes
        return alpha
    if not colours or _BLACK in colours or ANY_COLOUR in colours:
        rgb[is_clear] = _BLACK
        return _from_colours(path, rgb, colours)
    rgb[is_clear] = next(iter(colours))
    return without(_from_colours(path, rgb, colours), is_clear)


def _from_palette(path: object, indices: Any, palette: Any, colours: Mapping[Colour, int]) -> Mask:
    palette = np.pad(palette, [(0, 256 - len(palette)), (0, 0)], "edge")
    if colours:
        return Mask(_from_colours(path, palette[indices], colours))
    if (palette != palette[:, :1]).any():
        return Mask(indices, palette)
    greys = palette[indices, 0]
    if (greys == indices).all() or np.isin(greys, (0, 255)).all():
        return Mask(greys)
    raise EcaffeError(
        f"{path}: its palette is grey but not 0, 1, 2, ..., so the label could be the index or the grey. "
        "Save it as a plain grey PNG."
    )


def _whole_numbers(path: object, values: Any) -> Labels:
    if values.dtype in (np.uint8, np.uint16):
        return np.ascontiguousarray(values)
    is_nan = np.isnan(values)
    values = np.where(is_nan, 0, values).astype(np.float64)
    if not np.isfinite(values).all() or (values % 1).any():
        raise EcaffeError(f"{path}: its labels are not whole numbers. Save class numbers.")
    return without(values.clip(-(2**20), 2**20).astype(np.int32), is_nan)


def _from_channels(path: object, values: Any) -> Labels:
    """A black and white channel for each class, from class 1 on. Where they overlap, the smaller wins."""
    channels = list(np.moveaxis(values, 2, 0))
    if any(len(np.unique(channel[channel != 0])) > 1 for channel in channels):
        raise EcaffeError(
            f"{path}: it has {len(channels)} channels, which are not a black and white one for each class. "
            "Save one channel of class numbers."
        )
    labels = np.zeros(values.shape[:2], np.uint16)
    for label, channel in sorted(enumerate(channels, 1), key=lambda each: -np.count_nonzero(each[1])):
        labels[channel != 0] = label
    return labels


def _from_tiff(stored: Stored, colours: Mapping[Colour, int]) -> Mask:
    with tiffs.opened(stored) as tiff:
        values = tiff.values()
        palette = tiff.palette
        no_data = tiff.no_data
        is_rgb = tiff.is_rgb
        has_alpha = tiff.has_alpha
    if is_rgb and values.dtype == np.uint8 and values.shape[2] in (3, 4):
        read = _from_layer if values.shape[2] == 4 else _from_colours
        return Mask(read(stored, np.ascontiguousarray(values), colours))
    if values.shape[2] > 1 + has_alpha and not (is_rgb and (values == values[..., :1]).all()):
        return Mask(_from_channels(stored, values))

    values = values[..., 0]
    if palette is not None and (colours or (palette != palette[:, :1]).any()):
        mask = _from_palette(stored, values, palette, colours)
    elif no_data is None or 0 <= no_data <= MOST_CLASSES:
        mask = Mask(_whole_numbers(stored, values))
    else:
        is_missing = values == no_data
        return Mask(without(_whole_numbers(stored, np.where(is_missing, 0, values)), is_missing))
    is_a_label = no_data is not None and not (colours and palette is not None)
    return replace(mask, no_data=int(no_data or 0)) if is_a_label else mask


def _from_pillow(stored: Stored, colours: Mapping[Colour, int]) -> Mask:
    image = decoding.open_image(stored)
    if image.format in ("JPEG", "MPO"):  # of use only if it is black and white
        if np.ptp(np.asarray(image.convert("RGB")), 2).max() > _GREY_NOISE:
            raise EcaffeError(jpeg_fault(stored))
        return Mask(np.asarray(image.convert("L")), is_jpeg=True)
    if image.mode == "P":
        palette = np.array(image.getpalette() or _BLACK, np.uint8).reshape(-1, 3)
        return _from_palette(stored, np.asarray(image), palette, colours)
    if image.mode in ("1", "L"):
        return Mask(np.asarray(image.convert("L")))
    if image.mode.startswith(("I", "F")):
        return Mask(_whole_numbers(stored, np.asarray(image)))
    if image.mode in ("LA", "RGBA"):
        return Mask(_from_layer(stored, np.asarray(image.convert("RGBA")), colours if image.mode == "RGBA" else {}))
    return Mask(_from_colours(stored, np.asarray(image.convert("RGB")), colours))


def jpeg_fault(path: object) -> str:
    return f"{path}: JPEG blurs labels into each other. Save the masks as PNG, from their source."


def size_fault(mask: object, size: Sequence[int], wanted: Sequence[int]) -> EcaffeError:
    return EcaffeError(
        f"{mask}: the mask is {size_text(size)} but its image is {size_text(wanted)}. Save both at one size."
    )


def looks_like_one(stored: Stored) -> bool:
    """Return whether a file has a few flat colours, as a mask has and a photograph has not."""
    try:
        require_size(decoding.size_of(stored), stored, MOST_PIXELS)
        values = np.ma.getdata(decoding.samples(stored))
    except EcaffeError:
        return False
    is_flat = (values[:, 1:] == values[:, :-1]).all(2).sum() >= _FLAT_SHARE * values[:, 1:, 0].size
    return bool(is_flat and len(np.unique(values[::4, ::4, 0])) <= _MOST_LABELS_IN_ONE)


def open_mask(stored: Stored, colours: Mapping[Colour, int], sizes: Sequence[Size] = ()) -> Mask:
    """Its labels are a palette's index, a grey value, or the class of a colour: VOC's, or those given.

    It is not decoded if it has none of its image's `sizes`, however it is turned.
    """
    if isinstance(stored, Path) and stored.suffix.lower() == ".mat":
        return Mask(sbd.read_mask(stored))
    size = decoding.size_of(stored)
    require_size(size, stored, MOST_PIXELS)
    if sizes and sorted(size) != sorted(sizes[0]):
        raise size_fault(stored, size, sizes[0])
    mask = _from_tiff(stored, colours) if decoding.is_tiff(stored) else _from_pillow(stored, colours)
    return replace(mask, labels=decoding.turned(mask.labels, decoding.orientation_of(stored)))


def read(stored: Stored, colours: Mapping[Colour, int], sizes: Sequence[Size] = ()) -> Labels:
    return open_mask(stored, colours, sizes).labels


def to_image(labels: Labels) -> Image.Image:
    """With VOC's palette, or as 16-bit grey past 256 classes."""
    if labels.max(initial=0) > 255:
        return Image.fromarray(labels.astype(np.uint16))
    image = Image.fromarray(labels.astype(np.uint8))
    image.putpalette(PALETTE.tobytes())
    return image
