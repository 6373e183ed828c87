"""Roboflow's png-mask export: in train/ and valid/, X_mask.png lies beside X.jpg."""

import os
from pathlib import Path

from ecaffe.datasets import classes, lists, splits
from ecaffe.datasets.layouts import folder_pairs, folders
from ecaffe.datasets.layouts.layout import Choices, Layout
from ecaffe.errors import EcaffeError


def find(root: Path, choices: Choices) -> Layout | None:
    train, val = (lists.subfolder(root, *names) for names in splits.names_for(choices.split))
    train = train or root
    names = [name.lower() for name in os.listdir(train) if lists.is_image_name(name)]
    masks = sum(name.endswith("_mask.png") for name in names)
    if not 0 < masks < len(names):
        return None
    val = val if train != root else None
    own = classes.beside(train, root)
    others = classes.beside(*filter(None, [val]))
    if others.names and own.names and others.names != own.names:
        raise EcaffeError(f"{others.path}: it has other classes than {own.path}. Export both splits at once.")
    groups = [folder_pairs.in_one_folder(x, split, "_mask") for split, x in (("train", train), ("val", val)) if x]
    first, second, _ = folders.paired(root, [files for files in groups if files.masks], "_mask")
    return Layout(
        name="Roboflow's masks",
        train=first,
        val=second,
        classes=own,
        read=list(filter(None, [others.path])),
        left_out=folders.unused_splits(root),
    )
