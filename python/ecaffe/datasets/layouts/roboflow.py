"""Roboflow's png-mask export: in train/ and valid/, X_mask.png lies beside X.jpg."""

import os
from pathlib import Path

from ecaffe.datasets import classes, lists, splits
from ecaffe.datasets.layouts.layout import Layout, Pair


def _pairs(folder: Path) -> list[Pair]:
    found = lists.pictures_in(folder)
    labels = {path.stem.lower(): path for path in found if path.stem.lower().endswith("_mask")}
    pictures = [path for path in found if path.stem.lower() not in labels]
    return [
        (path, labels.get(f"{path.stem.lower()}_mask", path.with_name(f"{path.stem}_mask.png"))) for path in pictures
    ]


def find(root: Path) -> Layout | None:
    train, val = (lists.subfolder(root, *names) for names in splits.SPLIT_NAMES)
    train = train or root
    if not any(name.lower().endswith("_mask.png") for name in os.listdir(train)) or root.name.lower() in (
        "masks",
        "mask",
    ):
        return None
    return Layout(
        "Roboflow's masks", _pairs(train), _pairs(val) if val and train != root else [], classes.beside(train, root)
    )
