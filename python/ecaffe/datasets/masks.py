"""Label masks in the forms that tools save them."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ecaffe.datasets import sbd
from ecaffe.errors import EcaffeError
from ecaffe.runtime import pictures

Labels = NDArray[np.integer]
Colour = tuple[int, ...]


def _voc_palette() -> NDArray[np.uint8]:
    """An index's bits are dealt to red, green and blue in turn, from the top bit down."""
    index = np.arange(256)[:, None]
    return np.sum([(index >> (3 * bit + np.arange(3)) & 1) << (7 - bit) for bit in range(3)], 0).astype(np.uint8)


PALETTE = _voc_palette()
_VOC_COLOURS = {tuple(PALETTE[index].tolist()): index for index in (*range(21), 255)}


def _from_colours(path: Path, rgb: NDArray[np.uint8], colours: Mapping[Colour, int]) -> Labels:
    codes, where = np.unique(rgb.astype(np.int32) @ [1 << 16, 1 << 8, 1], return_inverse=True)
    used = [(code >> 16, code >> 8 & 255, code & 255) for code in codes.tolist()]
    known = colours or _VOC_COLOURS
    if all(colour in known for colour in used):
        return np.array([known[colour] for colour in used])[where].reshape(rgb.shape[:2])
    if all(len(set(colour)) == 1 for colour in used) and not colours:
        return rgb[..., 0]
    strange = next(colour for colour in used if colour not in known)
    raise EcaffeError(f"{path}: no class has the colour {strange}. List each class as 'NAME R G B' in classes.txt.")


def _from_palette(path: Path, image: Image.Image, colours: Mapping[Colour, int]) -> Labels:
    if colours:
        return _from_colours(path, np.asarray(image.convert("RGB")), colours)
    indices, palette = np.asarray(image), np.array(image.getpalette() or [0] * 3).reshape(-1, 3)
    greys = palette[indices.clip(max=len(palette) - 1), 0]
    if (palette != palette[:, :1]).any() or (greys == indices).all():
        return indices
    if np.isin(greys, (0, 255)).all():
        return np.asarray(greys)
    raise EcaffeError(
        f"{path}: its palette is grey but not 0, 1, 2, ..., so the label could be the index or the grey. "
        "Save it as a plain grey PNG."
    )


def read(path: Path, colours: Mapping[Colour, int]) -> Labels:
    """A palette's index, a grey value of 8 or 16 bits, or the class of a colour: VOC's, or those given."""
    if path.suffix.lower() == ".mat":
        return sbd.read_mask(path)
    image = pictures.open_image(path)
    if image.format == "JPEG":
        raise EcaffeError(f"{path}: JPEG blurs labels into each other. Save the masks as PNG, from their source.")
    image = pictures.turned(image)
    if image.mode == "P":
        return _from_palette(path, image, colours)
    if image.mode in ("1", "L", "LA"):
        return np.asarray(image.convert("L"))
    if image.mode.startswith(("I", "F")):
        if (np.asarray(image) % 1).any():
            raise EcaffeError(f"{path}: its labels are not whole numbers. Save class numbers.")
        return np.asarray(image).astype(np.int32)
    return _from_colours(path, np.asarray(image.convert("RGB")), colours)


def to_image(labels: Labels) -> Image.Image:
    """With VOC's palette, or as 16-bit grey past 256 classes."""
    if labels.max(initial=0) > 255:
        return Image.fromarray(labels.astype(np.uint16))
    image = Image.fromarray(labels.astype(np.uint8))
    image.putpalette(PALETTE.tobytes())
    return image
