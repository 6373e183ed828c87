"""labelme: a JSON file for each image, or the folder that labelme_export_json makes of each."""

import base64
import io
import json
import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from ecaffe.datasets import classes, lists, naming, splits
from ecaffe.datasets.classes import Classes
from ecaffe.datasets.layouts.layout import (
    Choices,
    Drawn,
    Layout,
    Pair,
    Translated,
    file_of,
    fitting_size,
    label_key,
    with_background,
)
from ecaffe.datasets.masks import Labels
from ecaffe.errors import EcaffeError, counted, listing
from ecaffe.geometry import Size
from ecaffe.images.sources import Embedded

_IGNORED = "__ignore__"
_VOID = 65535
_LINE_WIDTH, _POINT_RADIUS = 10, 5  # as labelme draws them
_FARTHEST = 16  # a point, in lengths of the image


def _label(names: list[str], name: str) -> int:
    if name == _IGNORED:
        return _VOID
    return names.index(name if name in names else label_key(name))


def _draw(pen: ImageDraw.ImageDraw, shape: dict[str, Any], label: int, size: Size) -> None:
    kind = shape.get("shape_type") or "polygon"
    points = [(float(x), float(y)) for x, y in shape["points"]]
    if not np.all(np.abs(points) < _FARTHEST * max(size)):
        raise ValueError
    if kind == "rectangle":
        pen.rectangle([*np.min(points, 0), *np.max(points, 0)], label)
    elif kind in ("circle", "point"):
        (x, y) = points[0]
        radius = math.dist(points[0], points[1]) if kind == "circle" else _POINT_RADIUS
        pen.ellipse([x - radius, y - radius, x + radius, y + radius], label, label)
    elif kind in ("line", "linestrip"):
        pen.line(points, label, _LINE_WIDTH)
    elif kind == "mask":
        stored = Image.open(io.BytesIO(base64.b64decode(shape["mask"])))
        if stored.height > 2 * size[0] or stored.width > 2 * size[1]:
            raise ValueError
        patch = stored.convert("L").point(lambda value: 255 * bool(value)).convert("1")
        pen.bitmap((int(points[0][0]), int(points[0][1])), patch, label)
    elif kind in ("polygon", "oriented_rectangle", "rotation", "quadrilateral"):
        pen.polygon(points, label, label)
    else:
        raise ValueError


@dataclass(frozen=True, eq=False)
class _Shapes(Drawn):
    """Later shapes lie over earlier ones."""

    path: Path
    names: list[str]  # of the whole set

    def __str__(self) -> str:
        return str(self.path)

    def labels(self, sizes: Sequence[Size]) -> Labels:
        content = lists.read_json(self.path)
        try:
            stated = int(float(content.get("imageHeight") or 0)), int(float(content.get("imageWidth") or 0))
        except (TypeError, ValueError, OverflowError):
            raise EcaffeError(f"{self}: its imageHeight and imageWidth are no numbers. Save it again.") from None
        size = fitting_size(stated, sizes, self)
        canvas = Image.new("I", size[::-1])
        for number, shape in enumerate(content["shapes"], 1):
            try:
                _draw(ImageDraw.Draw(canvas), shape, _label(self.names, str(shape["label"])), size)
            except Exception:  # Pillow lets any type through from a damaged mask
                raise EcaffeError(
                    f"{self}: shape {number} is malformed, far outside the image, or of an unknown kind. Redraw it."
                ) from None
        return np.asarray(canvas)

    def content(self) -> bytes:
        return json.dumps([self.names, lists.read_json(self.path)["shapes"]]).encode()

    def files(self) -> list[Path]:
        return [self.path]


@dataclass(frozen=True)
class _Renumbered(Translated):
    """Each exported folder numbers the classes in its own way, and has 255 for what it ignores."""

    def labels(self, sizes: Sequence[Size]) -> Labels:
        gap = [None] * (255 - len(self.numbers))
        return Translated(self.path, (*self.numbers, *gap, _VOID)).labels(sizes)


def _classes(root: Path, used: Iterable[str], choices: Choices) -> Classes:
    """In the order of labels.txt, or else in that of their first use."""
    if choices.class_names:
        return Classes(list(choices.class_names))
    listed = classes.beside(root)
    used = [label_key(name) for name in used if name != _IGNORED]
    if listed.names and (strange := sorted(set(used) - {"background", *listed.names})):
        raise EcaffeError(
            f"{root}: {listed.source} lacks the labels {listing(strange)}. Add them, or correct the shapes."
        )
    return Classes(with_background(listed.names or used), path=listed.path)


def _by_split(root: Path, pairs: list[Pair], name: str, own: Classes, scored: str) -> Layout:
    found: dict[str, list[Pair]] = {}
    for pair in pairs:
        parts = pair[1].path.relative_to(root).parts
        split = next((part for part in parts if part.lower() in splits.EVERY_NAME), parts[0])
        found.setdefault(split, []).append(pair)
    return Layout(name, *splits.by_split(found, scored), own)


def _exported_folders(root: Path, folders: list[Path], choices: Choices) -> Layout:
    paths = {folder: lists.child(folder, "label_names.txt") or folder for folder in folders}
    listed = {folder: lists.words(path, comments=False) for folder, path in paths.items()}
    own = _classes(root, (name for names in listed.values() for name in names), choices)
    pairs: list[Pair] = []
    for folder, names in listed.items():
        numbers = tuple(_label(own.names, name) for name in names)
        pairs.append((file_of(folder, "img", ("png", "jpg")), _Renumbered(file_of(folder, "label", ("png",)), numbers)))
    layout = _by_split(root, pairs, "labelme's exported folders", own, choices.split)
    layout.read = list(paths.values())
    layout.left_out = {folder / "label_viz.png": "they are only for the eye" for folder in folders}
    return layout


def _image_of(path: Path, written: str, image_folders: list[Path]) -> Path:
    """It is where the file says, or beside the file; or in the folder of images, if the files were moved apart."""
    beside = file_of(path.parent, path.stem)
    places = [lists.locate(written, path.parent), beside]
    for folder in image_folders:
        if path.is_relative_to(folder.parent):
            below = folder.joinpath(*path.relative_to(folder.parent).parts[1:-1])
            places += [lists.locate(written, below), file_of(below, path.stem)]
    return next(filter(os.path.isfile, places), beside)


def _json_files(root: Path, paths: list[Path], choices: Choices) -> Layout | None:
    images: dict[Path, Any] = {}
    used: dict[str, None] = {}
    bare = []
    image_folders = [folder for folder in lists.folders_from(root, 2) if naming.is_of_images(folder.name)]
    for path in paths:
        content = lists.read_json(path)
        if not isinstance(content, dict) or not isinstance(content.get("shapes"), list):
            continue
        if content["shapes"] and "imagePath" not in content and not isinstance(content["shapes"][0], dict):
            continue  # another tool's file, with a class called 'shapes'
        images[path] = _image_of(path, str(content.get("imagePath")), image_folders)
        if not images[path].is_file() and content.get("imageData"):
            images[path] = Embedded(path)
        used |= {str(shape.get("label")): None for shape in content["shapes"] if isinstance(shape, dict)}
        bare += [] if content["shapes"] else [path]
    if not images:
        return None
    own = _classes(root, used, choices)
    pairs: list[Pair] = [(image, _Shapes(path, own.names)) for path, image in images.items()]
    layout = _by_split(root, pairs, "labelme's JSON files", own, choices.split)
    if bare:
        layout.notes.append(f"All background, as they have no shapes: {counted(len(bare), 'file')}, such as {bare[0]}.")
    return layout


def is_its(path: Path) -> bool:
    return lists.has_key(path, "shapes|shape_type|imagePath")


def find(root: Path, choices: Choices) -> Layout | None:
    near = list(lists.folders_from(root, 2))
    if folders := [folder for folder in near[1:] if lists.child(folder, "label_names.txt")]:
        return _exported_folders(root, folders, choices)
    paths = [path for folder in near for path in lists.json_files(folder)]
    own = [path for path in paths if is_its(path)]
    # Among labelme's files, one that lacks its keys is likely cut off.
    return _json_files(
        root, [path for path in paths if path.stat().st_size < 2**26 or is_its(path)] if own else [], choices
    )
