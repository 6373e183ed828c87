"""SBD: img/, cls/ with MATLAB files, train.txt and val.txt."""

from pathlib import Path

from ecaffe.datasets import classes, lists, splits
from ecaffe.datasets.layouts import voc
from ecaffe.datasets.layouts.layout import Choices, Layout, Pair, file_of


def pair(root: Path, name: str) -> Pair:
    return file_of(root / "img", name), root / "cls" / f"{name}.mat"


def find(root: Path, choices: Choices) -> Layout | None:
    if not all((root / name).exists() for name in ("cls", "img", "train.txt")):
        return None
    if choices.split == "test":
        raise splits.no_test_split(root)
    listed = [root / "train.txt", root / "val.txt"]
    train, val = ([pair(root, name) for name in lists.listed_names(path)] for path in listed)
    left_out = {root / "inst": "they tell objects apart, and not classes"}
    return Layout("SBD", train, val, classes.beside(root), voc.CLASSES, read=listed, left_out=left_out)
