"""train.txt and val.txt: an image and its mask on each line or, beside two folders, just the images' names."""

from contextlib import suppress
from pathlib import Path

from ecaffe.datasets import classes, lists
from ecaffe.datasets.layouts import folders, per_class
from ecaffe.datasets.layouts.layout import AmbiguousLayout, Choices, Layout, Pair
from ecaffe.errors import EcaffeError, listing


def _listed(path: Path | None, beside: Layout | None) -> list[Pair]:
    if path is None or lists.is_blank(path):
        return []
    pairs = beside.train + beside.val if beside else []
    by_name = {name: pair for pair in pairs for name in (pair[0].stem, pair[0].name)}
    if len({pair[0].name for pair in pairs}) < len(pairs) and not by_name.keys().isdisjoint(lists.words(path)):
        raise EcaffeError(f"{path}: images in two folders have one name. Give an image and its mask on each line.")
    names = lists.words(path)
    if by_name.keys().isdisjoint(names):
        return list(lists.pairs(path))
    if absent := [name for name in names if name not in by_name]:
        raise EcaffeError(f"{path}: no image is named {listing(absent)}. Add the files, or remove the lines.")
    return [by_name[name] for name in names]


def find(root: Path, choices: Choices) -> Layout | None:
    train, val = lists.child(root, "train.txt"), lists.child(root, f"{choices.scored}.txt")
    if not train or (root / "cls").is_dir() or root.name.lower() in ("segmentation", "main"):
        return None
    first_lines = [line for path in (train, val) if path for line in lists.listed_names(path)[:2]]
    names_masks = any(len(lists.IMAGE_NAME.findall(line)) > 1 for line in first_lines)
    beside = None
    with suppress(*([AmbiguousLayout] if names_masks else [])):  # the lists then make the choice
        beside = per_class.find(root, choices) or folders.find(root, choices) or folders.find_by_content(root, choices)
    own = beside.classes if beside and not names_masks else classes.beside(root)
    return Layout(
        name="lists of images and masks",
        train=_listed(train, beside),
        val=_listed(val, beside),
        classes=own,
        notes=beside.notes if beside and not names_masks else [],
        read=list(filter(None, (train, val))),
        left_out={root: "no list names them"},
    )
