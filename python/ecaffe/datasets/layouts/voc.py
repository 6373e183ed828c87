"""PASCAL VOC: JPEGImages/, SegmentationClass/ and lists in ImageSets/Segmentation/."""

import re
from pathlib import Path

from ecaffe.datasets import classes, lists
from ecaffe.datasets.layouts.layout import Layout, Pair, file_of

CLASSES = (
    "background", "aeroplane", "bicycle", "bird", "boat", "bottle", "bus", "car", "cat", "chair", "cow",
    "diningtable", "dog", "horse", "motorbike", "person", "pottedplant", "sheep", "sofa", "train", "tvmonitor",
)  # fmt: skip


def ids(root: Path, split: str) -> list[str]:
    name = f"ImageSets/Segmentation/{split}.txt"
    return lists.words(lists.child(root, name) or root / name)


def pairs(root: Path, names: list[str]) -> list[Pair]:
    pictures = lists.subfolder(root, "JPEGImages") or root / "JPEGImages"
    labels = lists.subfolder(root, "SegmentationClassPNG", "SegmentationClass") or root / "SegmentationClass"
    return [(file_of(pictures, name), file_of(labels, name, ("png", "tif"))) for name in names]


def pair(root: Path, name: str) -> Pair:
    return pairs(root, [name])[0]


def find(root: Path) -> Layout | None:
    if not all(lists.child(root, name) for name in ("ImageSets/Segmentation", "JPEGImages", "SegmentationClass")):
        return None
    has_val = lists.child(root, "ImageSets/Segmentation/val.txt")
    train, val = pairs(root, ids(root, "train")), pairs(root, ids(root, "val") if has_val else [])
    # Many sets of other classes are laid out so; VOC's own pictures have its kind of names.
    is_voc = all(re.fullmatch(r"\d{4}_\d{6}|\d{6}", picture.stem) for picture, _ in train)
    return Layout("PASCAL VOC", train, val, classes.beside(root), CLASSES if is_voc else ())
