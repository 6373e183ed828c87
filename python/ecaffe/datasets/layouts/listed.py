"""train.txt and val.txt: a picture and its mask on each line or, beside two folders, just the pictures' names."""

from pathlib import Path

from ecaffe.datasets import classes, lists
from ecaffe.datasets.layouts import folders, per_class
from ecaffe.datasets.layouts.layout import Layout, Pair
from ecaffe.errors import EcaffeError, listing


def _listed(path: Path | None, beside: Layout | None) -> list[Pair]:
    if path is None:
        return []
    pairs = beside.train + beside.val if beside else []
    by_name = {name: pair for pair in pairs for name in (pair[0].stem, pair[0].name)}
    names = lists.words(path)
    if by_name.keys().isdisjoint(names):
        return list(lists.pairs(path))
    if absent := [name for name in names if name not in by_name]:
        raise EcaffeError(f"{path}: no picture is named {listing(absent)}. Add the files, or remove the lines.")
    return [by_name[name] for name in names]


def find(root: Path) -> Layout | None:
    train = lists.child(root, "train.txt")
    if not train or (root / "cls").is_dir() or root.name.lower() in ("segmentation", "main"):
        return None
    beside = per_class.find(root) or folders.find(root)
    found = _listed(train, beside), _listed(lists.child(root, "val.txt"), beside)
    return Layout("lists of pictures and masks", *found, beside.classes if beside else classes.beside(root))
