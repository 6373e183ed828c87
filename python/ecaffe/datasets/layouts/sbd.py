"""SBD: img/, cls/ with MATLAB files, train.txt and val.txt."""

from pathlib import Path

from ecaffe.datasets import classes, lists
from ecaffe.datasets.layouts import voc
from ecaffe.datasets.layouts.layout import Layout, Pair, file_of


def pair(root: Path, name: str) -> Pair:
    return file_of(root / "img", name), root / "cls" / f"{name}.mat"


def find(root: Path) -> Layout | None:
    if not all((root / name).exists() for name in ("cls", "img", "train.txt")):
        return None
    train, val = ([pair(root, name) for name in lists.words(root / f"{split}.txt")] for split in ("train", "val"))
    return Layout("SBD", train, val, classes.beside(root), voc.CLASSES)
