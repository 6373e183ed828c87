"""What is written and said of a predicted mask."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ecaffe import files
from ecaffe.arrays import ImageArray
from ecaffe.datasets.masks import PALETTE, Labels
from ecaffe.images import decoding, shown, tiffs
from ecaffe.tasks.task import Row

_ROWS_AT_ONCE = 256


def areas_of(labels: Labels, count: int) -> list[int]:
    """Band by band, as counting widens each label to eight bytes."""
    bands = (labels[first : first + _ROWS_AT_ONCE].ravel() for first in range(0, len(labels), _ROWS_AT_ONCE))
    return list(np.sum([np.bincount(band, minlength=count)[:count] for band in bands], 0).tolist())


def _object_count(inside: Any) -> int:
    """Each connected part has one outer contour. Pixels that touch at a corner are connected."""
    _, nesting = cv2.findContours(inside.view(np.uint8), cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    return int((nesting[0, :, 3] < 0).sum())


def measured(labels: Labels, names: Sequence[str], areas: Sequence[int], void: int | None) -> Row:
    """Return each class's area in pixels, and its number of objects."""
    row: Row = {}
    for label, (name, area) in enumerate(zip(names, areas)):
        if label == void:
            continue
        own = name if names.count(name) == 1 else f"{name} ({label})"
        row[f"{own} area"] = area
        row[f"{own} objects"] = _object_count(labels == label) if area else 0
    return row


def coloured(labels: Labels) -> ImageArray:
    """In VOC's colours; void is its cream."""
    return PALETTE[labels.astype(np.int32) % 256]


def _legend(names: dict[int, str], width: int) -> Image.Image:
    size = max(width // 60, 11)
    font = ImageFont.load_default(size)
    places = []
    left = top = size // 2
    for name in names.values():
        length = int(font.getlength(name)) + 3 * size
        if left + length > width and left > size:
            left = size // 2
            top += 3 * size // 2
        places.append((left, top))
        left += length
    legend = Image.new("RGB", (width, top + 3 * size // 2), "white")
    pen = ImageDraw.Draw(legend)
    for (label, name), (left, top) in zip(names.items(), places):
        pen.rectangle([left, top, left + size, top + size], tuple((64 + PALETTE[label % 256] // 2).tolist()), "black")
        pen.text((left + 3 * size // 2, top + size // 2), name, "black", font, "lm")
    return legend


def overlay(image: ImageArray, labels: Labels, names: dict[int, str]) -> Image.Image:
    """Over a legend of the `names`. It is drawn band by band, so that a large image is not copied."""
    height, width = labels.shape
    legend = _legend({label: files.printable(name) for label, name in names.items()}, width)
    canvas = Image.new("RGB", (width, height + legend.height))
    for first in range(0, height, _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        canvas.paste(Image.fromarray(shown(image[rows]) // 2 + coloured(labels[rows]) // 2), (0, first))
    canvas.paste(legend, (0, height))
    return canvas


def write_tiff(path: str, labels: Labels, source: Any) -> None:
    """Plain labels, with the pixel size and the place on the map that the image's file gives."""
    tags: list[tiffs.Tag] = []
    pixel_size = None
    if decoding.is_tiff(source):
        with tiffs.opened(source) as tiff:
            tags = tiff.place_tags()
            pixel_size = tiff.pixel_size()
    tiffs.write_labels(path, labels, tags, pixel_size, no_data=np.iinfo(labels.dtype).max)
