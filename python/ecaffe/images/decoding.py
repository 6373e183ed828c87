"""Image files as they are stored: any depth, any number of bands, and any page of a TIFF."""

import base64
import io
import json
import logging
import math
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import tifffile
from PIL import ExifTags, Image

from ecaffe import files
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Size, size_text

Samples = Any  # height x width x bands, of the file's own type

MOST_PIXELS = 500_000_000
MOST_BYTES = 2**31
_MOST_BANDS_LAST = 32
_READ_WHOLE = 2**25
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
VIDEO_SUFFIXES = (".avi", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".webm", ".wmv")
_VIDEO = re.compile(rb"(?s)....(ftyp(?!avi[fs]|hei[cx]|mif1)|moov)|RIFF....AVI |\x1aE\xdf\xa3|\0\0\x01\xba|0&\xb2u")
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)  # scale, tie points, transformation, keys, RPCs
_PLAIN_COLOURS = (tifffile.PHOTOMETRIC.MINISBLACK, tifffile.PHOTOMETRIC.RGB)

Image.MAX_IMAGE_PIXELS = None  # the limits here are checked first, with a clearer message
logging.getLogger("tifffile").setLevel(logging.CRITICAL)

_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}


@dataclass(frozen=True)
class Page:
    """One image of a TIFF that has several, or one frame of an animation."""

    path: Path
    index: int

    @property
    def name(self) -> str:
        return f"{self.path.stem}-{self.index + 1}{self.path.suffix}"

    def __str__(self) -> str:
        return f"{self.path}, page {self.index + 1}"

    def content(self) -> bytes:
        return bytes(np.ascontiguousarray(samples(self)).data)


@dataclass(frozen=True)
class Embedded:
    """The image inside one of labelme's JSON files."""

    path: Path

    @property
    def name(self) -> str:
        return self.path.name

    def __str__(self) -> str:
        return f"{self.path} (imageData)"

    def content(self) -> bytes:
        return base64.b64decode(json.loads(files.read_text(self.path, "a JSON file", MOST_BYTES))["imageData"])


Stored = files.AnyPath | Page | Embedded


def _split(stored: Stored) -> tuple[Any, int]:
    """What the libraries can open, and the page."""
    if isinstance(stored, Embedded):
        return io.BytesIO(stored.content()), 0
    return (stored.path, stored.index) if isinstance(stored, Page) else (stored, 0)


def file_of(stored: Stored) -> Path:
    return stored.path if isinstance(stored, Page | Embedded) else Path(stored)


def _is_video(stored: Stored) -> bool:
    with suppress(OSError, ValueError), open(file_of(stored), "rb") as file:
        return bool(_VIDEO.match(file.read(16)))
    return False


@contextmanager
def _reading(stored: Stored) -> Iterator[None]:
    try:
        yield
    except (EcaffeError, MemoryError):
        raise
    except Exception as error:  # the libraries let any type through from a damaged file
        if _is_video(stored):
            raise EcaffeError(
                f"{stored}: it is a video. Save its frames as images, as with 'ffmpeg -i VIDEO frames/%06d.png'."
            ) from None
        cause = getattr(error, "strerror", None) or "it is cut off, or not an image"
        raise EcaffeError(f"{stored}: cannot read it: {cause}. Replace the file or leave it out.") from None


def require_size(size: Size, name: object, most: int = MOST_PIXELS, pixel_bytes: int = 1) -> None:
    most = min(most, MOST_BYTES // pixel_bytes)
    if size[0] * size[1] > most:
        raise EcaffeError(
            f"{name}: it is {size_text(size)}, past the limit of {most / 1e6:.0f} megapixels. Cut it into tiles."
        )


def require_small(content: bytes, name: object) -> None:
    """For an image that another library is about to decode."""
    with suppress(OSError, ValueError), Image.open(io.BytesIO(content)) as image:
        require_size((image.height, image.width), name)


def start_of(stored: Stored) -> bytes:
    """The first bytes of a file, which tell its format. Pillow alone reads an embedded image."""
    if isinstance(stored, Embedded):
        return b""
    with _reading(stored), open(_split(stored)[0], "rb") as file:
        return file.read(32)


@dataclass
class _Stack:
    """A series of a TIFF, as images x rows x columns x bands."""

    series: Any
    order: list[int]  # of its axes
    count: int
    size: Size
    bands: int

    @classmethod
    def of(cls, series: Any) -> "_Stack":
        axes = series.axes
        shape = series.shape
        # A writer that is not told takes height x width x bands for many narrow pages.
        if axes == "QYX" and shape[2] <= _MOST_BANDS_LAST and 2 * shape[2] <= min(shape[:2]):
            axes = "YXS"
        rows, cols = axes.index("Y"), axes.index("X")
        bands = [index for index, axis in enumerate(axes) if axis in "SC"]
        others = [index for index in range(len(axes)) if index not in (rows, cols, *bands)]
        count, depth = (math.prod(shape[index] for index in part) for part in (others, bands))
        return cls(series, [*others, rows, cols, *bands], count, (shape[rows], shape[cols]), depth)

    def image(self, index: int) -> Samples:
        page = self.series.keyframe
        if len(self.series.pages) == self.count and math.prod(page.shape) == math.prod(self.size) * self.bands:
            values = self.series.pages[index].asarray()
            values = np.moveaxis(values, 0, -1) if page.axes.startswith("S") else values
            return values.reshape(*self.size, self.bands)
        if self.series.nbytes > MOST_BYTES:
            raise EcaffeError(
                f"{page.parent.filehandle.path}: the stack passes the limit of 2 GB. Save its images apart."
            )
        return self.series.asarray().transpose(self.order).reshape(-1, *self.size, self.bands)[index]


def _stacks(tiff: tifffile.TiffFile) -> list[_Stack]:
    """Without thumbnails, overviews and transparency masks."""
    return [_Stack.of(series) for series in tiff.series if not series.keyframe.subfiletype & 5]


def _find(tiff: tifffile.TiffFile, index: int) -> tuple[_Stack, int]:
    for stack in _stacks(tiff):
        if index < stack.count:
            return stack, index
        index -= stack.count
    raise IndexError


def pages(path: Path) -> list[Path | Page]:
    """The file itself, unless it is a TIFF of several images. A fault is left for the reading to report."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return [path]
    try:
        with tifffile.TiffFile(path) as tiff:
            count = sum(stack.count for stack in _stacks(tiff))
    except Exception:
        return [path]
    return [Page(path, index) for index in range(count)] if 1 < count <= 10**6 else [path]


def frames(path: Path) -> list[Path | Page]:
    """As `pages`, and each frame of an animation too."""
    with suppress(Exception), Image.open(path) as image:
        count = getattr(image, "n_frames", 1) if image.format in ("AVIF", "GIF", "PNG", "WEBP") else 1
        if 1 < count <= 10**6:
            return [Page(path, index) for index in range(count)]
    return pages(path)


def _first_page(stored: object) -> Any:
    """That of a TIFF's tags; None for anything else."""
    if not isinstance(stored, str | Path | Page):
        return None
    with suppress(Exception), tifffile.TiffFile(_split(stored)[0]) as tiff:
        page = _find(tiff, _split(stored)[1])[0].series.keyframe
        for code in _GEO_TAGS:
            getattr(page.tags.get(code), "value", None)  # it is read only when asked for
        return page
    return None


def has_alpha(stored: object) -> bool:
    """Whether it is a TIFF whose last band is tagged as transparency."""
    page = _first_page(stored)
    return page is not None and bool(page.extrasamples) and page.extrasamples[-1] != tifffile.EXTRASAMPLE.UNSPECIFIED


def georeference(stored: object) -> list[tuple[int, int, int, Any, bool]]:
    """The tags that place a GeoTIFF on the map, as tifffile writes them."""
    page = _first_page(stored)
    found = [page.tags[code] for code in _GEO_TAGS if page is not None and code in page.tags]
    return [(tag.code, tag.dtype, tag.count, tag.value, True) for tag in found]


def is_turned(stored: Stored) -> bool:
    with suppress(Exception), Image.open(_split(stored)[0]) as image:
        # For a PNG, Pillow would decode all of it to look for tags at its end.
        has_tags = image.format != "PNG" or "exif" in image.info
        return has_tags and image.getexif().get(ExifTags.Base.Orientation) in _TURNS
    return False


def size_of(stored: Stored) -> Size:
    """From the header, before any turn by EXIF."""
    with _reading(stored):
        path, index = _split(stored)
        if start_of(stored).startswith(_TIFF_MARKS):
            with tifffile.TiffFile(path) as tiff:
                return _find(tiff, index)[0].size
        with Image.open(path) as image:
            return image.height, image.width


def _bounded(path: Any) -> Any:
    """A read from a file takes as much memory as a damaged chunk says that it is long; one from memory does not."""
    is_small = not isinstance(path, io.BytesIO) and 0 < os.path.getsize(path) <= _READ_WHOLE
    return io.BytesIO(Path(path).read_bytes()) if is_small else path


def open_image(stored: Stored) -> Image.Image:
    """Decoded in full by Pillow, whatever its extension says."""
    path, index = _split(stored)
    with _reading(stored), Image.open(_bounded(path)) as image:
        image.seek(index)
        require_size((image.height, image.width), stored)
        image.load()
        return image


def turned(image: Image.Image) -> Image.Image:
    """As viewers show it. Pillow's exif_transpose also rewrites the other tags, and fails on any damaged one."""
    try:
        turn = _TURNS[image.getexif()[ExifTags.Base.Orientation]]
    except Exception:  # no orientation, or none that can be read
        return image
    return image.transpose(turn)


def _is_transparency(page: Any, values: Samples) -> bool:
    """Tools tag a fourth band as alpha without asking, so it is one only if it is all or nothing."""
    tagged = bool(page.extrasamples) and page.extrasamples[-1] != tifffile.EXTRASAMPLE.UNSPECIFIED
    opaque = np.iinfo(values.dtype).max if values.dtype.kind in "ui" else 1
    return tagged and values.shape[2] in (2, 4) and bool(np.isin(values[..., -1], (0, opaque)).all())


def _from_tiff(stored: Stored) -> Samples | None:
    """None for the usual 8-bit images, which Pillow reads in every colour space and compression."""
    path, index = _split(stored)
    with tifffile.TiffFile(path) as tiff:
        stack, place = _find(tiff, index)
        page = stack.series.keyframe
        require_size(stack.size, stored, pixel_bytes=stack.bands * page.dtype.itemsize)
        is_usual = (
            page.dtype == np.uint8
            and stack.bands == page.samplesperpixel in (1, 3)
            and stack.size == (page.imagelength, page.imagewidth)
        )
        if (
            page.photometric not in _PLAIN_COLOURS
            or page.bitspersample < 8
            or (is_usual and len(tiff.pages) == 1 == stack.count and page.planarconfig == 1)
        ):
            return None
        try:
            values = stack.image(place)
        except (ValueError, ImportError, NotImplementedError):
            if page.compression == tifffile.COMPRESSION.NONE:
                raise
            values = _by_opencv(stored, stack.bands, page.dtype)  # tifffile leaves LZW and JPEG to imagecodecs
        values = values[..., :-1] if _is_transparency(page, values) else values
        if "GDAL_NODATA" in page.tags and values.dtype != np.uint8:
            return np.ma.masked_equal(values, float(page.tags["GDAL_NODATA"].value))
        return values


def _by_opencv(stored: Stored, bands: int, dtype: Any) -> Samples:
    path, index = _split(stored)
    found = cv2.imreadmulti(str(path), index, 1, flags=cv2.IMREAD_UNCHANGED)[1] if bands <= 4 else ()
    values = np.atleast_3d(found[0]) if found else None
    if values is None or values.shape[2] != bands or values.dtype != dtype:
        raise EcaffeError(f"{stored}: cannot decode it. If it is whole, its compression needs the package imagecodecs.")
    return values[..., [2, 1, 0, 3][:bands]] if bands > 2 else values


def _from_deep_png(path: files.AnyPath) -> Samples:
    """Pillow would drop the lower 8 bits of each colour."""
    require_size(size_of(path), path, pixel_bytes=8)
    return cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_UNCHANGED)[..., 2::-1]


def samples(stored: Stored, upright: bool = True) -> Samples:
    """Grey is one band; palettes and other colour spaces become RGB; transparency is dropped."""
    with _reading(stored):
        start = start_of(stored)
        if start.startswith(_TIFF_MARKS) and (values := _from_tiff(stored)) is not None:
            return values
        if start.startswith(b"\x89PNG") and start[24:26] in (b"\x10\x02", b"\x10\x04", b"\x10\x06"):
            return _from_deep_png(_split(stored)[0])
        image = turned(open_image(stored)) if upright else open_image(stored)
        if image.mode.startswith(("I", "F")):
            values = np.asarray(image)[..., None]
            has_16_bits = image.mode.startswith("I;16") or (image.mode == "I" and image.format in ("PNG", "PPM"))
            return values.astype(np.uint16) if has_16_bits else values
        if image.mode in ("1", "L", "LA"):
            return np.asarray(image.convert("L"))[..., None]
        return np.asarray(image.convert("RGBA").convert("RGB") if image.mode == "P" else image.convert("RGB"))
