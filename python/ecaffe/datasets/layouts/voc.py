"""PASCAL VOC: JPEGImages/, SegmentationClass/ and lists in ImageSets/Segmentation/."""

import re
from pathlib import Path

from ecaffe.datasets import classes, lists
from ecaffe.datasets.layouts.layout import Choices, Layout, Pair, file_of

CLASSES = (
    "background", "aeroplane", "bicycle", "bird", "boat", "bottle", "bus", "car", "cat", "chair", "cow",
    "diningtable", "dog", "horse", "motorbike", "person", "pottedplant", "sheep", "sofa", "train", "tvmonitor",
)  # fmt: skip


def ids(root: Path, split: str) -> list[str]:
    name = f"ImageSets/Segmentation/{split}.txt"
    return lists.words(lists.child(root, name) or root / name)


def pairs(root: Path, names: list[str]) -> list[Pair]:
    images = lists.subfolder(root, "JPEGImages") or root / "JPEGImages"
    labels = lists.subfolder(root, "SegmentationClassPNG", "SegmentationClass") or root / "SegmentationClass"
    return [(file_of(images, name), file_of(labels, name, ("png", "tif"))) for name in names]


def pair(root: Path, name: str) -> Pair:
    return pairs(root, [name])[0]


def left_out(root: Path) -> dict[Path, str]:
    return {
        root / "Annotations": "they hold boxes",
        root / "ImageSets": "they list other splits or tasks",
        root / "JPEGImages": "no list for segmentation names them",
        root / "SegmentationObject": "they tell objects apart, and not classes",
    }


def _are_vocs(names: list[str]) -> bool:
    """Many other sets are laid out so. VOC's names have a year; or, in 2007, a number, of which few have a mask."""
    numbers = [int(name) for name in names if re.fullmatch(r"00\d{4}", name)]
    if numbers and len(numbers) == len(names):
        return max(numbers) - min(numbers) > 2 * len(numbers)
    return all(re.fullmatch(r"20(0[7-9]|1[0-2])_\d{6}", name) for name in names)


def find(root: Path, choices: Choices) -> Layout | None:
    if not all(lists.child(root, name) for name in ("ImageSets/Segmentation", "JPEGImages", "SegmentationClass")):
        return None
    names = [f"ImageSets/Segmentation/{split}.txt" for split in ("train", choices.scored)]
    listed = [lists.child(root, names[0]) or root / names[0], lists.child(root, names[1])]
    train, val = (pairs(root, lists.listed_names(path)) if path else [] for path in listed)
    return Layout(
        name="PASCAL VOC",
        train=train,
        val=val,
        classes=classes.beside(root),
        likely_classes=CLASSES if _are_vocs([image.stem for image, _ in train + val]) else (),
        read=list(filter(None, listed)),
        left_out=left_out(root),
    )
