"""TIFFs, through tifffile. Their axes, bit depth, colours and no-data value are those that their tags state."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile
from numpy.typing import NDArray
from PIL import Image
from tifffile import EXTRASAMPLE, FILETYPE, PHOTOMETRIC, RESUNIT

from ecaffe import files
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Size
from ecaffe.images.sources import MOST_BYTES, Samples, Stored, decoding_errors, file_of, page_of, require_size

Tag = tuple[int, Any, int, Any, bool]  # as tifffile writes one
PixelSize = tuple[float, float, str]  # width, height and their unit

_UNITS = {RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "cm"}
_MOST_BANDS_LAST = 32
_NO_DATA = 42113
_PLACE_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)  # GeoTIFF's scale, tie points, keys and RPCs
_OTHER_COLOURS = {PHOTOMETRIC.SEPARATED: "CMYK", PHOTOMETRIC.YCBCR: "YCbCr", PHOTOMETRIC.CIELAB: "LAB"}

logging.getLogger("tifffile").setLevel(logging.CRITICAL)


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
        rows = axes.index("Y")
        cols = axes.index("X")
        bands = [index for index, axis in enumerate(axes) if axis in "SC"]
        others = [index for index in range(len(axes)) if index not in (rows, cols, *bands)]
        count, depth = (math.prod(shape[index] for index in part) for part in (others, bands))
        return cls(series, [*others, rows, cols, *bands], count, (shape[rows], shape[cols]), depth)

    def values(self, index: int) -> NDArray[Any]:
        page = self.series.keyframe
        if len(self.series.pages) == self.count and math.prod(page.shape) == math.prod(self.size) * self.bands:
            values = self.series.pages[index].asarray()
            values = np.moveaxis(values, 0, -1) if page.axes.startswith("S") else values
            return np.reshape(values, (*self.size, self.bands))
        if self.series.nbytes > MOST_BYTES:
            raise EcaffeError(
                f"{page.parent.filehandle.path}: the stack passes the limit of 2 GB. Save its images apart."
            )
        return np.asarray(self.series.asarray().transpose(self.order).reshape(-1, *self.size, self.bands)[index])


def _stacks(tiff: tifffile.TiffFile) -> list[_Stack]:
    """Thumbnails, overviews and transparency masks are left out."""
    others = FILETYPE.REDUCEDIMAGE | FILETYPE.MASK
    return [_Stack.of(series) for series in tiff.series if not series.keyframe.subfiletype & others]


def count_images(path: Path) -> int:
    with decoding_errors(path), tifffile.TiffFile(path) as tiff:
        return sum(stack.count for stack in _stacks(tiff))


class TiffImage:
    """One image of an open TIFF."""

    def __init__(self, tiff: tifffile.TiffFile, stored: Stored) -> None:
        self._tiff = tiff
        self._stored = stored
        self._index = page_of(stored)
        for self._stack in _stacks(tiff):
            if self._index < self._stack.count:
                break
            self._index -= self._stack.count
        self._page = self._stack.series.keyframe
        self.size = self._stack.size
        self.orientation = int(self._page.tags.valueof("Orientation", 1))
        self.is_rgb = self._page.photometric == PHOTOMETRIC.RGB or self._page.photometric in _OTHER_COLOURS
        self.has_alpha = self._page.extrasamples[-1:] not in ((), (EXTRASAMPLE.UNSPECIFIED,))

    @property
    def bits(self) -> int:
        """How many bits of each sample are in use."""
        return min(self._page.bitspersample, int(np.max(self._page.tags.valueof("MaxSampleValue", 2**64))).bit_length())

    @property
    def palette(self) -> NDArray[np.uint8] | None:
        """Each index's colour. ImageJ's lookup table for a stack of channels only says how to show them."""
        if self._page.photometric != PHOTOMETRIC.PALETTE or self._stack.bands > 1 or self._page.bitspersample > 8:
            return None
        return np.asarray(self._page.colormap.T >> 8, np.uint8)

    @property
    def no_data(self) -> float | None:
        """The value as the samples' type holds it; None if it holds no such value."""
        if _NO_DATA not in self._page.tags:
            return None
        stated = float(self._page.tags[_NO_DATA].value.replace(",", "."))
        with np.errstate(invalid="ignore", over="ignore"):
            held = float(np.float64(stated).astype(self._page.dtype))
        return held if self._page.dtype.kind == "f" or held == stated else None

    @property
    def may_lack_data(self) -> bool:
        return self.no_data is not None or self.has_alpha or self._page.dtype.kind == "f" or bool(self._masks())

    def place_tags(self) -> list[Tag]:
        """Return the tags that place a GeoTIFF on the map. GDAL writes their texts as UTF-8."""
        tags = [self._page.tags[code] for code in _PLACE_TAGS if code in self._page.tags]
        return [
            (x.code, x.dtype, x.count, x.value.encode() if isinstance(x.value, str) else x.value, True) for x in tags
        ]

    def pixel_size(self) -> PixelSize | None:
        """As OME, ImageJ or TIFF's own tags state it."""
        pixels = (
            ElementTree.fromstring(self._tiff.ome_metadata).find(".//{*}Pixels") if self._tiff.ome_metadata else None
        )
        unit: str | None
        if pixels is not None and "PhysicalSizeX" in pixels.attrib:
            width = float(pixels.attrib["PhysicalSizeX"])
            height = float(pixels.get("PhysicalSizeY", width))
            unit = pixels.get("PhysicalSizeXUnit", "um").replace("\N{MICRO SIGN}", "u")
        else:
            unit = (self._tiff.imagej_metadata or {}).get("unit") or _UNITS.get(self._page.resolutionunit)
            if not unit or "XResolution" not in self._page.tags or not all(self._page.resolution):
                return None
            width, height = (1 / count for count in self._page.resolution)
        unit = str(unit).encode("ascii", "backslashreplace").decode().replace("\\x", "\\u00")
        return (height, width, unit) if self.orientation >= 5 else (width, height, unit)

    def _masks(self) -> list[Any]:
        """GDAL's mask of the valid pixels is the page after the image."""
        after = self._tiff.pages[1:2] if self._stack.count == 1 else []
        return [page for page in after if page.keyframe.subfiletype == FILETYPE.MASK and page.shape == self.size]

    def values(self) -> NDArray[Any]:
        """Return height x width x bands, in which white is high and other colour spaces have become RGB."""
        page = self._page
        require_size(self.size, self._stored, pixel_bytes=self._stack.bands * page.dtype.itemsize)
        values = self._stack.values(self._index)
        # tifffile tags an array of booleans so, and True is not meant to be black.
        if page.photometric == PHOTOMETRIC.MINISWHITE and not self._tiff.is_shaped and values.dtype.kind in "bu":
            values = ~values if values.dtype == bool else 2**page.bitspersample - 1 - values
        if values.dtype == bool:
            return values * np.uint8(255)
        mode = _OTHER_COLOURS.get(page.photometric)
        if not mode or self._is_decoded_to_rgb():
            return values
        if values.dtype != np.uint8:
            raise EcaffeError(f"{self._stored}: it is {mode} of more than 8 bits. Save it as RGB.")
        bands = np.ascontiguousarray(values[..., : Image.getmodebands(mode)])
        return np.asarray(Image.frombytes(mode, self.size[::-1], bands).convert("RGB"))

    def _is_decoded_to_rgb(self) -> bool:
        is_jpeg = self._page.compression in (tifffile.COMPRESSION.JPEG, tifffile.COMPRESSION.OJPEG)
        return is_jpeg and self._page.photometric == PHOTOMETRIC.YCBCR

    def samples(self) -> Samples:
        """Return the image's colours or bands, masked where it has no data."""
        values = self.values()
        missing = np.zeros((1, 1, 1), bool)
        if self.no_data is not None:
            missing = values == self.no_data
        if values.dtype.kind == "f":
            missing = missing | np.isnan(values)
        for mask in self._masks():
            missing = missing | (mask.asarray() == 0)[..., None]

        opaque = np.iinfo(values.dtype).max if values.dtype.kind in "ui" else 1
        # Tools tag a fourth band as alpha without asking, so it is one only if it is all or nothing.
        if self.has_alpha and values.shape[2] in (2, 4) and np.isin(values[..., -1], (0, opaque)).all():
            missing = (np.broadcast_to(missing, values.shape) | (values[..., -1:] == 0))[..., :-1]
            values = values[..., :-1]
        if self.palette is not None:
            values = self.palette[values[..., 0]]
        elif 1 < self._page.bitspersample < 8:
            values = values * np.uint8(255 // (2**self._page.bitspersample - 1))
        return np.ma.masked_array(values, np.broadcast_to(missing, values.shape)) if missing.any() else values


@contextmanager
def opened(stored: Stored) -> Iterator[TiffImage]:
    with decoding_errors(stored), tifffile.TiffFile(file_of(stored)) as tiff:
        yield TiffImage(tiff, stored)


def write_labels(
    path: files.AnyPath, labels: NDArray[Any], place_tags: list[Tag], pixel_size: PixelSize | None, no_data: int
) -> None:
    """A pixel size is written as ImageJ reads it."""
    options: dict[str, Any] = {"metadata": None}
    if pixel_size:
        width, height, unit = pixel_size
        options = {"imagej": True, "resolution": (1 / width, 1 / height), "metadata": {"unit": unit}}
    tags = [*place_tags, (_NO_DATA, "s", 0, str(no_data), True)]
    with files.replacing(path) as partial:
        tifffile.imwrite(partial, labels, compression="zlib", extratags=tags, **options)
