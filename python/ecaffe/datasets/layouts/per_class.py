"""One black and white mask for each class: masks/CLASS/NAME.png, masks/NAME/CLASS.png or masks/NAME_CLASS.png.

A class that has no mask for a picture is not in it. Where masks overlap, the smaller wins.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecaffe import files
from ecaffe.datasets import classes, lists, masks
from ecaffe.datasets.classes import Classes
from ecaffe.datasets.layouts import folders
from ecaffe.datasets.layouts.layout import Drawn, Layout, Pair, label_key, with_background
from ecaffe.datasets.masks import Labels
from ecaffe.errors import EcaffeError, listing
from ecaffe.graph.geometry import Size, size_text

Found = dict[Path, dict[str, Path]]  # each picture's masks, by class


@dataclass(frozen=True)
class _Overlaid(Drawn):
    parts: tuple[tuple[int, Path], ...]  # labels and their masks

    def __str__(self) -> str:
        return listing([str(path) for _, path in self.parts], most=2)

    def labels(self, size: Size) -> Labels:
        shapes = []
        for label, path in self.parts:
            values = masks.read(path, {})
            if values.shape != size:
                raise EcaffeError(
                    f"{path}: the mask is {size_text(values.shape)}, its picture {size_text(size)}. Save both alike."
                )
            shapes.append((label, values >= 128 if values.max() >= 128 or masks.is_jpeg(path) else values > 0))
        labels = np.zeros(size, np.uint16)
        for label, inside in sorted(shapes, key=lambda shape: -np.count_nonzero(shape[1])):
            labels[inside] = label
        return labels

    def content(self) -> bytes:
        return b"".join(label.to_bytes(2, "little") + files.content_digest(path) for label, path in self.parts)


def _owner(parts: tuple[str, ...], by_name: dict[str, Path]) -> tuple[Path, str] | None:
    """The picture and the class that a mask's path names."""
    readings = [(parts[1], parts[0]), (parts[0], parts[1])] if len(parts) == 2 else []
    if len(parts) == 1:
        readings = [(parts[0][: gap.start()], parts[0][gap.end() :]) for gap in re.finditer("[_-]", parts[0])][::-1]
    return next(((by_name[name.lower()], kind) for name, kind in readings if name.lower() in by_name), None)


def _gathered(pictures: Path, labels: Path) -> Found | None:
    by_name = {folders.stem(path, pictures).lower(): path for path in lists.pictures_in(pictures)}
    stored = {folders.stem(path, labels): path for path in lists.pictures_in(labels)}
    in_lower_case = {name.lower(): path for name, path in stored.items()}
    if any(folders.mask_for(name, in_lower_case) for name in by_name):  # one mask has all classes
        return None
    found: Found = {path: {} for path in by_name.values()}
    for name, path in stored.items():
        if owner := _owner(Path(name).parts, by_name):
            found[owner[0]][owner[1]] = path
    return found if any(found.values()) else None


def find(root: Path) -> Layout | None:
    parts = [pair and _gathered(*pair) for pair in folders.split_folders(root)]
    kinds = sorted({kind for found in parts if found for own in found.values() for kind in own})
    if not kinds:
        return None
    if len(kinds) > 255:
        raise EcaffeError(
            f"{root}: its masks name {len(kinds):,} classes, such as '{kinds[0]}'. Save one a class, not an object."
        )
    listed = classes.beside(root).names
    spelled = {name.lower(): name for name in (*kinds, *listed)}
    names = with_background(spelled[name.lower()] for name in (*listed, *kinds))

    def pairs(found: Found | None) -> list[Pair]:
        return [
            (
                picture,
                _Overlaid(tuple((names.index(label_key(spelled[kind.lower()])), path) for kind, path in own.items())),
            )
            for picture, own in (found or {}).items()
        ]

    return Layout("a black and white mask for each class", pairs(parts[0]), pairs(parts[1]), Classes(names))
