"""YOLO's polygons: for images/NAME.jpg, labels/NAME.txt has a class's number and its outline on each line."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from ecaffe import files
from ecaffe.datasets import classes, lists, splits
from ecaffe.datasets.classes import MOST_CLASSES, Classes
from ecaffe.datasets.layouts import folders, outlines
from ecaffe.datasets.layouts.layout import Choices, Drawn, Layout, Pair, label_key, with_background
from ecaffe.datasets.masks import Labels
from ecaffe.errors import EcaffeError, counted
from ecaffe.geometry import Size

_MOST_BYTES = 2**24
_SLACK = 0.5  # of the image, by which an outline may pass its edge


def _objects(path: Path, count: int) -> list[tuple[int, Any]]:
    """Each line's class and numbers. An image with no objects has an empty file, or none."""
    found = []
    for place, line in lists.lines(path) if path.is_file() and not lists.is_blank(path) else ():
        try:
            kind, *numbers = map(float, line.split())
        except ValueError:
            kind = -1
            numbers = []
        is_inside = all(-_SLACK <= number <= 1 + _SLACK for number in numbers)
        if not (kind.is_integer() if kind >= 0 else False) or len(numbers) < 4 or len(numbers) % 2 or not is_inside:
            raise EcaffeError(
                f"{path}:{place}: {line[:60]!r} is not a class's number and pairs of x and y from 0 to 1. Correct it."
            )
        if kind >= count:
            raise EcaffeError(f"{path}:{place}: class {kind:.0f} is not among the {count} names. Add it to them.")
        found.append((int(kind), np.array(numbers).reshape(-1, 2)))
    return found


@dataclass(frozen=True)
class _Polygons(Drawn):
    path: Path
    numbers: tuple[int, ...]  # the set's label for each of YOLO's

    def __str__(self) -> str:
        return str(self.path)

    def labels(self, sizes: Sequence[Size]) -> Labels:
        """YOLO's own loader turns an image as its EXIF says."""
        scaled = [(kind, points * sizes[0][::-1]) for kind, points in _objects(self.path, len(self.numbers))]
        polygons = [(self.numbers[kind], [points.ravel().tolist()]) for kind, points in scaled if len(points) > 2]
        # A box is its centre and its size.
        boxes = [[*(points[0] - points[1] / 2), *points[1]] for _, points in scaled if len(points) == 2]
        try:
            return outlines.drawn(polygons, boxes, sizes[0])
        except outlines.MALFORMED:
            raise EcaffeError(f"{self}: an outline is far longer than any object's. Export it again.") from None

    def content(self) -> bytes:
        return repr(self.numbers).encode() + (files.content_digest(self.path) if self.path.is_file() else b"")

    def files(self) -> list[Path]:
        return [self.path]


def _description(root: Path) -> tuple[Path, dict[str, Any]] | None:
    """Every value is read as text, so that a class may be called 'no' or '007'."""
    for path in sorted(root.glob("[!.]*.y*ml"), key=lambda path: path.stem != "data"):
        text = files.read_text(path, "YOLO's data.yaml", _MOST_BYTES) if path.stat().st_size else ""
        if "names" not in text:
            continue
        try:
            content = yaml.load(text.encode(errors="backslashreplace"), yaml.BaseLoader)
        except (yaml.YAMLError, RecursionError) as error:
            line = f":{mark.line + 1}" if (mark := getattr(error, "problem_mark", None)) else ""
            raise EcaffeError(f"{path}{line}: it is not valid YAML. Correct it, or export the set again.") from None
        if isinstance(content, dict) and "names" in content:
            return path, content
    return None


def _names(path: Path, given: Any) -> list[str]:
    by_number = dict(enumerate(given)) if isinstance(given, list) else given
    is_table = isinstance(by_number, dict) and all(isinstance(name, str) and name for name in by_number.values())
    numbers = {str(number): name for number, name in by_number.items()} if is_table else {}
    if not 0 < len(numbers) < MOST_CLASSES or numbers.keys() != set(map(str, range(len(numbers)))):
        raise EcaffeError(f"{path}: its names are not a list, nor numbered from 0 with no gap. Correct them.")
    return [numbers[str(number)] for number in range(len(numbers))]


def _place(written: str, root: Path) -> Path | None:
    """Its own paths start from a folder of the machine that wrote it, so they are found by their endings."""
    parts = [part for part in written.replace("\\", "/").split("/") if part not in ("", ".", "..")]
    found = (lists.child(root, "/".join(parts[first:])) for first in range(len(parts)))
    return next(filter(None, found), None)


def _listed_images(path: Path, content: dict[str, Any], key: str, layout: Layout) -> list[Path]:
    """The splits' paths start from the folder that 'path' names, or else from the file's own."""
    given = content.get(key)
    stated = _place(content["path"], path.parent) if isinstance(content.get("path"), str) else None
    roots = [*filter(None, [stated]), path.parent]
    found = []
    for written in filter(None, given if isinstance(given, list) else [given]):
        place = next(filter(None, (_place(str(written), root) for root in roots)), None)
        if place is None and key == "train":
            raise EcaffeError(f"{path}: its {key} is not in {path.parent}. Give the images' folder, or a list of them.")
        if place is None:
            layout.notes.append(f"{path} gives {written} as its {key}, and that is not there.")
        elif place.is_dir():
            found += lists.images_in(place)
        else:
            layout.read.append(place)
            found += [lists.locate(name, place.parent if stated else path.parent) for name in lists.listed_names(place)]
    return found


def _found_images(root: Path, split: str) -> list[list[Path]]:
    """Where no file names the splits."""
    whole = lists.subfolder(root, "images")
    places = [
        [f"{name}/images" for name in names] + [f"images/{name}" for name in names] for names in splits.names_for(split)
    ]
    train, val = (lists.subfolder(root, *names) for names in places)
    return [lists.images_in(folder) if folder else [] for folder in (train or (None if val else whole), val)]


def _label_file(image: Path) -> Path:
    parts = list(image.with_suffix(".txt").parts) if image.name else ["."]
    folders_of_images = [index for index, part in enumerate(parts[:-1]) if part.lower() == "images"]
    if not folders_of_images:
        return Path(*parts)
    above = Path(*parts[: folders_of_images[-1]])
    below = "/".join(["labels", *parts[folders_of_images[-1] + 1 :]])
    return lists.child(above, below) or above / below


def _note_gaps(pairs: list[Pair], count: int, root: Path, notes: list[str]) -> None:
    boxes = polygons = bare = 0
    for _, mask in pairs:
        corners = [len(points) for _, points in _objects(mask.path, count)]
        boxes = boxes + corners.count(2)
        polygons = polygons + sum(n > 2 for n in corners)
        bare = bare + (not corners)
    if not polygons:
        raise EcaffeError(f"{root}: its labels are boxes, and have no outlines. Export the set for segmentation.")
    if boxes:
        notes.append(f"Not used, as they are boxes with no outline: {counted(boxes, 'object')}.")
        notes.append(outlines.BOXES_NOTE)
    if bare:
        notes.append(f"All background, as they have no labels: {counted(bare, 'image')}.")


def find(root: Path, choices: Choices) -> Layout | None:
    layout = Layout("YOLO's polygons", [], [])
    described = _description(root)
    if described and any(described[1].get(key) for key in ("train", "val")):
        path, content = described
        parts = [_listed_images(path, content, key, layout) for key in ("train", choices.scored)]
        if parts[0] == parts[1]:  # as YOLO's small examples have it
            parts[1] = []
    else:
        parts = _found_images(root, choices.split)
    label_files = {image: _label_file(image) for part in parts for image in part}
    if not any(path.is_file() for path in label_files.values()):
        return None
    if described and "kpt_shape" in described[1]:
        raise EcaffeError(f"{described[0]}: this set has key points, and no outlines. Export it for segmentation.")
    if described:
        own = Classes(_names(described[0], described[1]["names"]), path=described[0])
    else:
        own = classes.beside(root, *sorted({path.parent for path in label_files.values()}), root / "labels")
    if not own.names:
        return None
    names = with_background(own.names)
    labels = {name: label for label, name in enumerate(names)}
    numbers = tuple(labels[label_key(name)] for name in own.names)
    layout.train, layout.val = ([(x, _Polygons(label_files[x], numbers)) for x in part] for part in parts)
    layout.classes, layout.left_out = Classes(names, path=own.path), folders.unused_splits(root)
    _note_gaps(layout.train + layout.val, len(numbers), root, layout.notes)
    return layout
