"""Cityscapes, as downloaded: leftImg8bit/ and gtFine/, with the benchmark's 19 classes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecaffe import files
from ecaffe.datasets import classes, lists, masks, matching, splits
from ecaffe.datasets.classes import Classes
from ecaffe.datasets.layouts.layout import Choices, Drawn, Layout, Pair
from ecaffe.datasets.masks import Labels
from ecaffe.geometry import Size

# Each class by the id that the masks hold; the benchmark ignores the other ids.
_CLASSES = {
    7: "road", 8: "sidewalk", 11: "building", 12: "wall", 13: "fence", 17: "pole", 19: "traffic light",
    20: "traffic sign", 21: "vegetation", 22: "terrain", 23: "sky", 24: "person", 25: "rider", 26: "car", 27: "truck",
    28: "bus", 31: "train", 32: "motorcycle", 33: "bicycle",
}  # fmt: skip
_VOID = 255
_LABELS = np.full(256, _VOID, np.uint8)
_LABELS[list(_CLASSES)] = range(len(_CLASSES))


@dataclass(frozen=True)
class _LabelIds(Drawn):
    path: Path

    def __str__(self) -> str:
        return str(self.path)

    def labels(self, sizes: Sequence[Size]) -> Labels:
        return _LABELS[masks.read(self.path, {}, sizes).clip(0, 255)]

    def content(self) -> bytes:
        return files.content_digest(self.path)

    def files(self) -> list[Path]:
        return [self.path]


def _part(root: Path, name: str) -> Path | None:
    """Each comes in an archive of its own, which may have been unpacked into a folder of its own."""
    return lists.subfolder(root, name, f"{name}_trainvaltest/{name}")


def _pairs(images: Path | None, truth: Path, has_own_classes: bool) -> list[Pair]:
    found: list[Pair] = []
    for image in lists.images_in(images) if images else ():
        stem = re.sub("(?i)_leftImg8bit$", "", image.stem)
        name = f"{image.parent.parent.name}/{image.parent.name}/{stem}_{truth.name}_label"
        ids = lists.child(truth, f"{name}Ids.png")
        own = lists.child(truth, f"{name}TrainIds.png")
        if has_own_classes:
            found.append((image, own or ids or truth / f"{name}TrainIds.png"))
        else:
            found.append((image, own if own and not ids else _LabelIds(ids or truth / f"{name}Ids.png")))
    return found


def find(root: Path, choices: Choices) -> Layout | None:
    images = _part(root, "leftImg8bit")
    truth = _part(root, "gtFine") or _part(root, "gtCoarse")
    if not images or not truth:
        return None
    if choices.split == "test":
        raise splits.no_test_split(root)
    benchmark = Classes(list(_CLASSES.values()))
    own = Classes(list(choices.class_names)) if choices.class_names else classes.beside(root)
    has_own_classes = bool(own.names) and matching.order_in(benchmark.names, own.names) is None
    train, val = (_pairs(lists.subfolder(images, split), truth, has_own_classes) for split in ("train", "val"))
    left_out = {
        truth: "they repeat the masks of ids, or are of the test split",
        images / "test": "they have no labels",
    }
    if has_own_classes:
        return Layout("Cityscapes' folders", train, val, own, left_out=left_out)
    return Layout("Cityscapes", train, val, benchmark, void=_VOID, left_out=left_out)
