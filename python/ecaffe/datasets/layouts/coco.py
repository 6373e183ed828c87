"""COCO's JSON, with polygons or either kind of run lengths. Where objects overlap, the smaller wins."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pycocotools.mask

from ecaffe.datasets import lists, masks, splits
from ecaffe.datasets.classes import Classes
from ecaffe.datasets.layouts.layout import Drawn, Layout, Pair, label_key, with_background
from ecaffe.datasets.masks import Labels
from ecaffe.errors import EcaffeError
from ecaffe.graph.geometry import Size
from ecaffe.runtime import decoding

_OTHER_TASKS = re.compile("captions|keypoints|panoptic|image_info|stuff|results", re.IGNORECASE)
_MALFORMED = (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError)


def _run_lengths(counts: Any) -> list[int]:
    """As text, each has five bits a letter, and from the fourth on is a difference from the one two before."""
    if not isinstance(counts, str):
        return [int(count) for count in counts]
    runs: list[int] = []
    value = shift = 0
    for code in (ord(letter) - 48 for letter in counts):
        value, shift = value | (code & 31) << shift, shift + 5
        if not code & 32 or shift > 60:
            runs.append(value - (bool(code & 16) << shift) + (runs[-2] if len(runs) > 2 else 0))
            value = shift = 0
    return runs


def _encoded(outline: Any, size: Size) -> Any:
    """Checked first, as pycocotools takes its input on trust."""
    if isinstance(outline, dict):
        runs = _run_lengths(outline["counts"])
        if tuple(outline["size"]) != size or min(runs) < 0 or sum(runs) != size[0] * size[1]:
            raise ValueError
        return pycocotools.mask.frPyObjects({"size": list(size), "counts": runs}, *size)
    polygons = [np.array(points, float) for points in outline if len(points) >= 6]
    if not all(points.ndim == 1 and np.all(np.abs(points) < 4 * max(size)) for points in polygons):
        raise ValueError
    return (
        pycocotools.mask.merge(pycocotools.mask.frPyObjects([x.tolist() for x in polygons], *size))
        if polygons
        else None
    )


@dataclass(frozen=True, eq=False)
class _Objects(Drawn):
    place: str
    size: Size
    outlines: list[tuple[int, Any]]  # each with its label

    def __str__(self) -> str:
        return self.place

    def labels(self, size: Size) -> Labels:
        size = self.size if all(self.size) else size
        decoding.require_size(size, self, masks.MOST_PIXELS)
        try:
            shapes = [(label, encoded) for label, outline in self.outlines if (encoded := _encoded(outline, size))]
        except _MALFORMED:
            raise EcaffeError(
                f"{self}: a segmentation is malformed, or not of the picture's size. Export it again."
            ) from None
        labels = np.zeros(size, np.uint16)
        for label, encoded in sorted(shapes, key=lambda shape: -int(pycocotools.mask.area(shape[1]))):
            labels[pycocotools.mask.decode(encoded) > 0] = label
        return labels

    def content(self) -> bytes:
        return json.dumps(self.outlines).encode()


def _is_cocos(path: Path) -> bool:
    """By its two ends, as the whole may be large, and a folder may have thousands of other JSON files."""
    with path.open("rb") as file:
        start = file.read(2**16)
        file.seek(max(path.stat().st_size - 2**16, 0) // 4 * 4)
        text = (start + file.read()).replace(b"\0", b"")
    return b'"shapes"' not in text and (b'"categories"' in text or b'"annotations"' in text or b'"file_name"' in text)


def _split_of(path: Path) -> str:
    known = "|".join(sorted((*splits.SPLIT_NAMES[0], *splits.SPLIT_NAMES[1]), key=len, reverse=True))
    named = (re.search(rf"(?<![a-z])({known})(?![a-z])", text.lower()) for text in (path.stem, path.parent.name))
    return next((match[1] for match in named if match), "train")


def _picture_folder(root: Path, path: Path, first: str) -> Path:
    tail = path.stem.rpartition("_")[2]  # train2017, of instances_train2017
    names = [name for split in (tail, _split_of(path)) for name in (split, f"images/{split}", f"{split}/images")]
    places = [lists.subfolder(root, name) for name in (*names, "images", "JPEGImages", "data")]
    places = [path.parent, lists.subfolder(path.parent, "images", "data"), *places, root]
    return next((place for place in places if place and lists.locate(first, place).is_file()), path.parent)


def _category_names(content: Any) -> dict[Any, str]:
    """Roboflow lists the parent of all classes as one more."""
    used = {entry["category_id"] for entry in content["annotations"]}
    parents = {entry.get("supercategory") for entry in content["categories"]}
    kept = [
        x
        for x in content["categories"]
        if x["id"] in used or x["name"] not in parents or x.get("supercategory") == x["name"]
    ]
    return {entry["id"]: label_key(str(entry["name"])) for entry in sorted(kept, key=lambda entry: entry["id"])}


def _pairs(root: Path, path: Path, content: Any, names: list[str]) -> list[Pair]:
    labels = {key: names.index(name) for key, name in _category_names(content).items()}
    outlines: dict[Any, list[tuple[int, Any]]] = {image["id"]: [] for image in content["images"]}
    for entry in content["annotations"]:
        if not entry.get("segmentation"):
            raise EcaffeError(
                f"{path}: annotation {entry.get('id')} has a box and no outline. Export the set with its masks."
            )
        outlines[entry["image_id"]].append((labels[entry["category_id"]], entry["segmentation"]))
    folder = _picture_folder(root, path, content["images"][0]["file_name"]) if outlines else root
    found: list[Pair] = []
    for image in content["images"]:
        name, size = image["file_name"], (int(image.get("height") or 0), int(image.get("width") or 0))
        found.append((lists.locate(name, folder), _Objects(f"{path} ({name})", size, outlines[image["id"]])))
    return found


def find(root: Path) -> Layout | None:
    places = [
        root,
        *filter(None, (lists.subfolder(root, name) for name in ("annotations", *sum(splits.SPLIT_NAMES, ())))),
    ]
    stored = [
        path
        for place in places
        for path in sorted(place.iterdir())
        if path.suffix.lower() == ".json" and path.name[0] != "."
    ]
    stored = (
        [path for path in stored if not _OTHER_TASKS.search(path.stem) and _is_cocos(path)] if len(stored) <= 64 else []
    )
    contents = {path: lists.read_json(path) for path in stored}
    found: dict[str, list[Pair]] = {}
    names: list[str] = []
    for reads_pairs in (False, True):  # all files' classes first
        for path, content in contents.items():
            try:
                if reads_pairs:
                    found.setdefault(_split_of(path), []).extend(_pairs(root, path, content, names))
                else:
                    names = with_background([*names, *_category_names(content).values()])
            except _MALFORMED as error:
                raise EcaffeError(
                    f"{path}: it is not COCO's JSON of images, annotations and categories that refer to each other "
                    f"({type(error).__name__}: {error}). Export it again."
                ) from None
    return Layout("COCO", *splits.by_split(found), Classes(names)) if contents else None
