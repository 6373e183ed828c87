"""labelme: a JSON file for each picture, or the folder that labelme_export_json makes of each."""

import base64
import io
import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

from ecaffe import files
from ecaffe.datasets import classes, lists, masks, splits
from ecaffe.datasets.classes import Classes
from ecaffe.datasets.layouts.layout import Drawn, Layout, Pair, file_of, label_key, with_background
from ecaffe.datasets.masks import Labels
from ecaffe.errors import EcaffeError, listing
from ecaffe.graph.geometry import Size, size_text
from ecaffe.runtime import decoding

_IGNORED, _VOID = "__ignore__", 65535
_LINE_WIDTH, _POINT_RADIUS = 10, 5  # as labelme draws them


def _label(names: list[str], name: str) -> int:
    return _VOID if name == _IGNORED else names.index(label_key(name))


def _draw(pen: ImageDraw.ImageDraw, shape: dict[str, Any], label: int) -> None:
    kind, points = shape.get("shape_type") or "polygon", [(float(x), float(y)) for x, y in shape["points"]]
    if not np.all(np.abs(points) < 2**20):
        raise ValueError
    if kind == "rectangle":
        pen.rectangle([*np.min(points, 0), *np.max(points, 0)], label)
    elif kind in ("circle", "point"):
        (x, y), radius = points[0], math.dist(points[0], points[1]) if kind == "circle" else _POINT_RADIUS
        pen.ellipse([x - radius, y - radius, x + radius, y + radius], label, label)
    elif kind in ("line", "linestrip"):
        pen.line(points, label, _LINE_WIDTH)
    elif kind == "mask":
        decoding.require_small(content := base64.b64decode(shape["mask"]), "A shape's mask")
        patch = Image.open(io.BytesIO(content)).convert("L").point(lambda value: 255 * bool(value)).convert("1")
        pen.bitmap((int(points[0][0]), int(points[0][1])), patch, label)
    elif kind in ("polygon", "oriented_rectangle"):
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

    def labels(self, size: Size) -> Labels:
        content, canvas = lists.read_json(self.path), Image.new("I", size[::-1])
        stated = content.get("imageHeight") or size[0], content.get("imageWidth") or size[1]
        if stated != size:
            raise EcaffeError(
                f"{self}: it was drawn on {size_text(stated)} pixels, not {size_text(size)}. Use that picture."
            )
        for number, shape in enumerate(content["shapes"], 1):
            try:
                _draw(ImageDraw.Draw(canvas), shape, _label(self.names, str(shape["label"])))
            except (KeyError, TypeError, ValueError, IndexError, OSError):
                raise EcaffeError(
                    f"{self}: shape {number} is malformed, or of an unknown kind. Draw it again."
                ) from None
        return np.asarray(canvas)

    def content(self) -> bytes:
        return json.dumps([self.names, lists.read_json(self.path)["shapes"]]).encode()


@dataclass(frozen=True)
class _Renumbered(Drawn):
    """Each exported folder numbers the classes in its own way."""

    path: Path
    numbers: tuple[int, ...]  # the set's label for each of its own

    def __str__(self) -> str:
        return str(self.path)

    def labels(self, size: Size) -> Labels:
        own = masks.read(self.path, {})
        if np.any((own >= len(self.numbers)) & (own != 255)):
            raise EcaffeError(f"{self}: it has more labels than label_names.txt has names. Export it again.")
        return np.array([*self.numbers, *[_VOID] * 256], np.uint16)[own]

    def content(self) -> bytes:
        return repr(self.numbers).encode() + files.content_digest(self.path)


def _names(root: Path, used: Iterable[str], source: object) -> list[str]:
    """In the order of labels.txt, or else in that of their first use."""
    listed, used = classes.beside(root), [label_key(name) for name in used if name != _IGNORED]
    if listed.names and (strange := sorted(set(used) - {"background", *listed.names})):
        raise EcaffeError(
            f"{source}: {listed.source} lacks the labels {listing(strange)}. Add them, or correct the shapes."
        )
    return with_background(listed.names or used)


def _by_split(root: Path, pairs: list[Pair], name: str, names: list[str]) -> Layout:
    found: dict[str, list[Pair]] = {}
    for pair in pairs:
        found.setdefault(pair[1].path.relative_to(root).parts[0], []).append(pair)
    return Layout(name, *splits.by_split(found), Classes(names))


def _exported_folders(root: Path, folders: list[Path]) -> Layout:
    own = {folder: lists.words(lists.child(folder, "label_names.txt") or folder) for folder in folders}
    names = _names(root, (name for listed in own.values() for name in listed), root)
    pairs: list[Pair] = []
    for folder, listed in own.items():
        numbers = tuple(_label(names, name) for name in listed)
        pairs.append((file_of(folder, "img", ("png", "jpg")), _Renumbered(file_of(folder, "label", ("png",)), numbers)))
    return _by_split(root, pairs, "labelme's exported folders", names)


def _json_files(root: Path, paths: list[Path]) -> Layout | None:
    pictures: dict[Path, Any] = {}
    used: dict[str, None] = {}
    for path in paths:
        content = lists.read_json(path)
        if not isinstance(content, dict) or not isinstance(content.get("shapes"), list):
            continue
        named = lists.locate(str(content.get("imagePath")), path.parent)
        pictures[path] = named if named.is_file() else file_of(path.parent, path.stem)
        if not pictures[path].is_file() and content.get("imageData"):
            pictures[path] = decoding.Embedded(path)
        used |= {str(shape.get("label")): None for shape in content["shapes"] if isinstance(shape, dict)}
    names = _names(root, used, root) if pictures else []
    pairs: list[Pair] = [(picture, _Shapes(path, names)) for path, picture in pictures.items()]
    return _by_split(root, pairs, "labelme's JSON files", names) if pairs else None


def find(root: Path) -> Layout | None:
    near = list(lists.folders_from(root, 2))
    if folders := [folder for folder in near[1:] if lists.child(folder, "label_names.txt")]:
        return _exported_folders(root, folders)
    paths = [
        path
        for folder in near
        for path in sorted(folder.iterdir())
        if path.suffix.lower() == ".json" and path.name[0] != "."
    ]
    return _json_files(root, [path for path in paths if path.stat().st_size < 2**26])
