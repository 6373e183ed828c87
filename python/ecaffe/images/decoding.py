"""Image files as they are stored. tifffile decodes every TIFF, and Pillow the other formats."""

import io
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image

from ecaffe.errors import EcaffeError
from ecaffe.geometry import Size
from ecaffe.images import tiffs
from ecaffe.images.sources import Page, Samples, Stored, decoding_errors, file_of, page_of, require_size, to_open

_MOST_PAGES = 10**6
_READ_WHOLE = 2**25  # bytes

Image.MAX_IMAGE_PIXELS = None  # the limits here are checked first, with a clearer message


def is_tiff(stored: object) -> bool:
    return isinstance(stored, str | os.PathLike | Page) and file_of(stored).suffix.lower() in (".tif", ".tiff")


def header(stored: Stored) -> Image.Image:
    """Return what Pillow knows of a file before it decodes the pixels."""
    with decoding_errors(stored), Image.open(to_open(stored)) as image:
        return image


def require_small(content: bytes, name: object) -> None:
    """For an image that another library is about to decode."""
    with suppress(OSError, ValueError), Image.open(io.BytesIO(content)) as image:
        require_size((image.height, image.width), name)


def _each(path: Path, count: int) -> list[Path | Page]:
    return [Page(path, index) for index in range(count)] if 1 < count <= _MOST_PAGES else [path]


def pages(path: Path) -> list[Path | Page]:
    """Return the file itself, unless it is a TIFF of several images. A fault is left for the reading to report."""
    with suppress(EcaffeError):
        return _each(path, tiffs.count_images(path) if is_tiff(path) else 1)
    return [path]


def frames(path: Path) -> list[Path | Page]:
    """As `pages`, and each frame of an animation too."""
    if is_tiff(path):
        return pages(path)
    with suppress(EcaffeError), decoding_errors(path), Image.open(path) as image:
        return _each(path, getattr(image, "n_frames", 1) if image.format in ("AVIF", "GIF", "PNG", "WEBP") else 1)
    return [path]


def size_of(stored: Stored) -> Size:
    """From the header, before any turn by EXIF."""
    if is_tiff(stored):
        with tiffs.opened(stored) as tiff:
            return tiff.size
    image = header(stored)
    return image.height, image.width


def _orientation(image: Image.Image) -> Any:
    try:
        # For a PNG, Pillow would decode all of it to look for tags at its end.
        has_tags = image.format != "PNG" or "exif" in image.info
        return image.getexif().get(ExifTags.Base.Orientation) if has_tags else None
    except Exception:  # a damaged tag spoils no pixel
        return None


def orientation_of(stored: Stored) -> int:
    """Return EXIF's number for how viewers turn the image; 1 if they do not."""
    if is_tiff(stored):
        with tiffs.opened(stored) as tiff:
            stated = tiff.orientation
    else:
        stated = _orientation(header(stored))
    return int(stated) if stated in range(1, 9) else 1


def turned(values: Any, orientation: int) -> Any:
    if orientation >= 5:
        values = values.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        values = values[:, ::-1]
    if orientation in (3, 4, 7, 8):
        values = values[::-1]
    return values.copy() if orientation > 1 else values


def open_image(stored: Stored) -> Image.Image:
    """Decode a file with Pillow."""
    with decoding_errors(stored):
        source = to_open(stored)
        # A read from a file takes as much memory as a damaged chunk says that it is long; one from memory does not.
        if isinstance(source, Path) and 0 < source.stat().st_size <= _READ_WHOLE:
            source = io.BytesIO(source.read_bytes())
        with Image.open(source) as image:
            image.seek(page_of(stored))
            require_size((image.height, image.width), stored)
            image.load()
            return image


def _from_pillow(stored: Stored) -> Samples:
    described: Any = header(stored)
    if described.format == "PNG" and described.tile[0].args in ("LA;16B", "RGB;16B", "RGBA;16B"):
        import imagecodecs

        require_size((described.height, described.width), stored, pixel_bytes=8)
        values = imagecodecs.png_decode(file_of(stored).read_bytes())  # Pillow drops the lower 8 bits of each colour
        return values[..., : 3 if values.shape[2] > 2 else 1]
    image = open_image(stored)
    if image.mode.startswith(("I", "F")):
        values = np.asarray(image)[..., None]
        has_16_bits = image.mode.startswith("I;16") or (image.mode == "I" and image.format in ("PNG", "PPM"))
        return values.astype(np.uint16) if has_16_bits else values
    if image.mode in ("1", "L", "LA"):
        return np.asarray(image.convert("L"))[..., None]
    return np.asarray(image.convert("RGBA").convert("RGB") if image.mode == "P" else image.convert("RGB"))


def samples(stored: Stored, upright: bool = True) -> Samples:
    """Grey is one band; palettes and other colour spaces become RGB; transparency is dropped."""
    if is_tiff(stored):
        with tiffs.opened(stored) as tiff:
            values = tiff.samples()
    else:
        with decoding_errors(stored):
            values = _from_pillow(stored)
    return turned(values, orientation_of(stored)) if upright else values


def missing_in(values: Samples) -> NDArray[np.bool_] | None:
    """Return the pixels at which no band has data, or None if there are none."""
    missing = np.ma.getmaskarray(values).all(2) if np.ma.is_masked(values) else None
    return np.asarray(missing) if missing is not None and missing.any() else None


def missing_pixels(stored: Any) -> NDArray[np.bool_] | None:
    """As `missing_in`, for a file. It is decoded only if its tags allow for such pixels."""
    if not is_tiff(stored):
        return None
    with tiffs.opened(stored) as tiff:
        return missing_in(turned(tiff.samples(), tiff.orientation)) if tiff.may_lack_data else None
