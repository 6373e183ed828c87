"""COCO's JSON, with polygons or either kind of run lengths."""

import json
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ecaffe.datasets import accounts, lists, naming, splits
from ecaffe.datasets.classes import Classes
from ecaffe.datasets.layouts import labelme, outlines
from ecaffe.datasets.layouts.layout import (
    AmbiguousLayout,
    Choices,
    Drawn,
    Layout,
    Pair,
    fitting_size,
    label_key,
    with_background,
)
from ecaffe.datasets.masks import Labels
from ecaffe.errors import EcaffeError, counted
from ecaffe.geometry import Size

_OTHER_TASKS = re.compile("(captions|person_keypoints|panoptic|image_info|stuff)_", re.IGNORECASE)  # as COCO names them
_NO_OUTLINE = "they have no outline"
_SPLIT_WORD = re.compile(rf"(?<![a-z])({'|'.join(sorted(splits.EVERY_NAME, key=len, reverse=True))})(?![a-z])")


@dataclass(frozen=True, eq=False)
class _Objects(Drawn):
    path: Path
    image: str
    size: Size
    outlines: list[tuple[int, Any]] = field(default_factory=list)  # each with its label
    boxes: list[Any] = field(default_factory=list)  # of the objects that have no outline

    def __str__(self) -> str:
        return f"{self.path} ({self.image})"

    def labels(self, sizes: Sequence[Size]) -> Labels:
        size = fitting_size(self.size, sizes, self)
        try:
            return outlines.drawn(self.outlines, self.boxes, size)
        except outlines.MALFORMED:
            raise EcaffeError(
                f"{self}: a segmentation is malformed, or not of the image's size. Export it again."
            ) from None

    def content(self) -> bytes:
        return json.dumps(self.outlines).encode()

    def files(self) -> list[Path]:
        return [self.path]


def _split_of(path: Path, root: Path) -> str:
    """Its folder's name; else the last such word in its own, where 'test' counts only at an end."""
    if path.parent != root and path.parent.name.lower() in splits.EVERY_NAME:
        return path.parent.name.lower()
    stem = path.stem.lower()
    words = list(_SPLIT_WORD.finditer(stem))
    rest = re.sub(r"annotations?|instances|coco|labels|dev|[\W\d_]", "", stem[words[-1].end() :]) if words else ""
    if words and not (rest and words[-1][1].startswith("test")):
        return words[-1][1]
    return path.parent.name.lower() if path.parent.name.lower() in splits.EVERY_NAME else "train"


def _picture_folder(root: Path, path: Path, first: str) -> Path:
    tail = path.stem.rpartition("_")[2]  # train2017, of instances_train2017
    names = [name for split in (tail, _split_of(path, root)) for name in (split, f"images/{split}", f"{split}/images")]
    places = [lists.subfolder(root, name) for name in (*names, "images", "JPEGImages", "data")]
    places = [path.parent, lists.subfolder(path.parent, "images", "data"), *places, root]

    def has_it(place: Path | None) -> bool:
        return place is not None and lists.locate(first, place).is_file()

    if usual := next(filter(has_it, places), None):
        return usual
    others = list(filter(has_it, lists.subfolders(root)))
    split = _split_of(path, root)
    others = [place for place in others if naming.split_in(place.name)[0] == split] or others
    if len(others) > 1:
        raise AmbiguousLayout(
            f"{path}: both {others[0]} and {others[1]} have its image {first}. Move the file beside its own images."
        )
    return next(iter(others), path.parent)


def _category_names(content: Any) -> dict[Any, str]:
    """Roboflow lists the parent of all classes as one more."""
    used = {entry["category_id"] for entry in content["annotations"]}
    parents = {entry.get("supercategory") for entry in content["categories"]}
    kept = [
        x
        for x in content["categories"]
        if x["id"] in used or x["name"] not in parents or x.get("supercategory") == x["name"]
    ]
    if len({entry["id"] for entry in kept}) < len(kept):
        raise ValueError("two categories have one id")
    return {entry["id"]: label_key(str(entry["name"])) for entry in sorted(kept, key=lambda entry: entry["id"])}


def _objects_by_image(path: Path, content: Any, names: list[str], notes: list[str]) -> dict[Any, _Objects]:
    numbers = {name: label for label, name in enumerate(names)}
    labels = {key: numbers[name] for key, name in _category_names(content).items()}
    found = {
        image["id"]: _Objects(path, image["file_name"], (int(image.get("height") or 0), int(image.get("width") or 0)))
        for image in content["images"]
    }
    if len(found) < len(content["images"]):
        raise ValueError("two images have one id")
    skipped: Counter[str] = Counter()
    has_outlines = False
    for entry in content["annotations"]:
        outline = entry.get("segmentation")
        if entry["image_id"] not in found:
            skipped["they belong to no listed image"] += 1
            continue
        if outline:
            found[entry["image_id"]].outlines.append((labels[entry["category_id"]], outline))
        if outline and outlines.parts_of(outline):
            has_outlines = True
        else:
            found[entry["image_id"]].boxes.extend(filter(None, [entry.get("bbox")]))
            skipped[_NO_OUTLINE] += 1
    if skipped[_NO_OUTLINE] and not has_outlines:
        raise EcaffeError(f"{path}: every annotation has a box and no outline. Export the set with its masks.")
    if skipped and not has_outlines:
        raise ValueError("no annotation's image_id is an image's id")
    notes += [f"Not used, as {why}: {counted(count, 'annotation')} in {path}." for why, count in (+skipped).items()]
    if any(own.boxes for own in found.values()):
        notes.append(outlines.BOXES_NOTE)
    if bare := sum(not (own.outlines or own.boxes) for own in found.values()):
        notes.append(f"All background, as they have no annotation: {counted(bare, 'image')} of {path}.")
    return found


def _pairs(root: Path, path: Path, content: Any, names: list[str], notes: list[str]) -> list[Pair]:
    objects = _objects_by_image(path, content, names, notes)
    folder = _picture_folder(root, path, content["images"][0]["file_name"]) if objects else root
    return [(lists.locate(own.image, folder), own) for own in objects.values()]


def _is_of_another_task(content: Any) -> bool:
    if isinstance(content, list):  # a model's results
        return True
    entries = content.get("annotations") if isinstance(content, dict) else []
    first = entries[0] if isinstance(entries, list) and entries and isinstance(entries[0], dict) else {}
    return entries is None or "caption" in first or "segments_info" in first


def _contents(root: Path, left_out: dict[Path, str]) -> dict[Path, Any]:
    places = [root, *filter(None, (lists.subfolder(root, name) for name in ("annotations", *splits.EVERY_NAME)))]
    stored = [path for place in places for path in lists.json_files(place)]
    stored = [x for x in stored if lists.has_key(x, "categories|annotations|file_name") and not labelme.is_its(x)]
    has_instances = any(path.stem.lower().startswith("instances_") for path in stored)
    contents = {}
    for path in stored:
        is_named_so = has_instances and _OTHER_TASKS.match(path.stem)
        content = None if is_named_so else lists.read_json(path)
        if is_named_so or _is_of_another_task(content):
            left_out[path] = "they hold no outlines of objects, but another of COCO's tasks"
        else:
            contents[path] = content
    return contents


def _require_one_file_a_image(pairs: list[Pair]) -> None:
    sources: dict[Path, Path] = {}
    for image, objects in pairs:
        if sources.setdefault(image, objects.path) != objects.path:
            raise AmbiguousLayout(
                f"{image}: both {sources[image]} and {objects.path} label it. Move one of them out of the set."
            )


def find(root: Path, choices: Choices) -> Layout | None:
    layout = Layout("COCO", [], [])
    contents = _contents(root, layout.left_out)
    found: dict[str, list[Pair]] = {}
    names: list[str] = []
    for reads_pairs in (False, True):  # all files' classes first
        for path, content in contents.items():
            try:
                if reads_pairs:
                    found.setdefault(_split_of(path, root), []).extend(_pairs(root, path, content, names, layout.notes))
                else:
                    names = with_background([*names, *_category_names(content).values()])
            except outlines.MALFORMED as error:
                raise EcaffeError(
                    f"{path}: it is not COCO's JSON of images, annotations and categories that refer to each other "
                    f"({type(error).__name__}: {error}). Export it again."
                ) from None
    for pairs in found.values():
        _require_one_file_a_image(pairs)
    layout.train, layout.val = splits.by_split(found, choices.split)
    layout.classes = Classes(names)
    for image, objects in (pair for pairs in found.values() for pair in pairs):
        layout.left_out |= {image: accounts.UNUSED_SPLIT, objects.path: accounts.UNUSED_SPLIT}  # if it is not used
    return layout if contents else None
