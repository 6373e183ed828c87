"""Draws polygons and run lengths as pycocotools does. Where objects overlap, the smaller wins."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pycocotools.mask

from ecaffe.datasets import masks
from ecaffe.datasets.masks import Labels
from ecaffe.geometry import Size

MALFORMED = (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError)
BOXES_NOTE = "In the box of an object that has no outline, the background counts for nothing."
_LONGEST_OUTLINE = 10**7  # pixels; pycocotools keeps five points for each


def run_lengths(counts: Any) -> list[int]:
    """As text, each has five bits a letter, and from the fourth on is a difference from the one two before."""
    if not isinstance(counts, str):
        return [int(count) for count in counts]
    runs: list[int] = []
    value = shift = 0
    for code in (ord(letter) - 48 for letter in counts):
        value = value | (code & 31) << shift
        shift = shift + 5
        if not code & 32 or shift > 60:
            runs.append(value - (bool(code & 16) << shift) + (runs[-2] if len(runs) > 2 else 0))
            value = shift = 0
    return runs


def parts_of(outline: Any) -> list[Any]:
    """Its polygons and run lengths. Four numbers are a box to pycocotools, if they come first."""
    if isinstance(outline, dict):
        return [outline]
    if isinstance(outline, list) and outline and all(isinstance(number, int | float) for number in outline):
        outline = [outline]  # one polygon, as some converters write it
    if not isinstance(outline, list) or not all(isinstance(part, dict | list) for part in outline):
        raise TypeError("a segmentation is neither polygons nor run lengths")
    if all(isinstance(part, list) and len(part) == 4 for part in outline):
        return [[x, y, x, y + height, x + width, y + height, x + width, y] for x, y, width, height in outline]
    return [part for part in outline if isinstance(part, dict) or len(part) >= 6]


def _encoded(part: Any, size: Size) -> Any:
    """Checked first, as pycocotools takes its input on trust."""
    if isinstance(part, dict):
        runs = run_lengths(part["counts"])
        if tuple(part["size"]) != size or min(runs) < 0 or sum(runs) != size[0] * size[1]:
            raise ValueError
        return pycocotools.mask.frPyObjects({"size": list(size), "counts": runs}, *size)
    numbers = np.array(part, float)
    if numbers.ndim != 1 or not np.all(np.abs(numbers) < 4 * max(size)):
        raise ValueError
    if np.abs(numbers[2:] - numbers[:-2]).sum() > _LONGEST_OUTLINE:
        raise ValueError
    return pycocotools.mask.frPyObjects([numbers.tolist()], *size)[0]


def drawn(outlines: Iterable[tuple[int, Any]], boxes: Iterable[Sequence[float]], size: Size) -> Labels:
    """Each outline comes with its label. Raises one of MALFORMED.

    `boxes` are the left, top, width and height of objects with no outline. What is in one may be anything.
    """
    shapes = []
    for label, outline in outlines:
        if parts := parts_of(outline):
            shapes.append((label, pycocotools.mask.merge([_encoded(part, size) for part in parts])))
    labels = np.zeros(size, np.uint16)
    for label, encoded in sorted(shapes, key=lambda shape: -int(pycocotools.mask.area(shape[1]))):
        labels[pycocotools.mask.decode(encoded) > 0] = label
    is_boxed = np.zeros(size, bool)
    for left, top, width, height in boxes:
        rows = slice(max(math.floor(top), 0), max(math.ceil(top + height), 0))
        cols = slice(max(math.floor(left), 0), max(math.ceil(left + width), 0))
        is_boxed[rows, cols] = True
    return masks.without(labels, is_boxed & (labels == 0))
