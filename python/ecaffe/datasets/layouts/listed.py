"""train.txt and val.txt: an image and its mask on each line or, beside two folders, just the images' names."""

from contextlib import suppress
from pathlib import Path

from ecaffe.datasets import classes, lists, pairing
from ecaffe.datasets.layouts import folder_pairs, folders, per_class
from ecaffe.datasets.layouts.layout import AmbiguousLayout, Choices, Layout, Pair
from ecaffe.errors import EcaffeError, listing


def _listed(path: Path | None, root: Path, beside: Layout | None) -> list[Pair]:
    if path is None or lists.is_blank(path):
        return []
    pairs = beside.train + beside.val if beside else []
    ending = pairing.Pattern(ending=pairing.shared_by(pair[0].stem for pair in pairs).ending)
    by_name = {ending.key(pair[0].stem): pair for pair in pairs}
    by_name |= {name: pair for pair in pairs for name in (pair[0].stem.lower(), pair[0].name.lower())}
    by_name |= {name: pair for pair in pairs for name in (pair[0].stem, pair[0].name)}
    names = [name if name in by_name else name.lower() for name in lists.words(path)]
    if len({pair[0].name for pair in pairs}) < len(pairs) and not by_name.keys().isdisjoint(names):
        raise EcaffeError(f"{path}: images in two folders have one name. Give an image and its mask on each line.")
    if by_name.keys().isdisjoint(names):
        return list(lists.pairs(path, root))
    if absent := [name for name in names if name not in by_name]:
        raise EcaffeError(f"{path}: no image is named {listing(absent)}. Add the files, or remove the lines.")
    return [by_name[name] for name in names]


def find(root: Path, choices: Choices) -> Layout | None:
    place = root if lists.child(root, "train.txt") else lists.subfolder(root, "splits", "split") or root
    train, val = lists.child(place, "train.txt"), lists.child(place, f"{choices.scored}.txt")
    if not train or (root / "cls").is_dir() or root.name.lower() in ("segmentation", "main"):
        return None
    first_lines = [line for path in (train, val) if path for line in lists.listed_names(path)[:2]]
    names_masks = any(len(lists.IMAGE_NAME.findall(line)) > 1 for line in first_lines)
    beside = None
    with suppress(*([AmbiguousLayout, folders.Unpaired] if names_masks else [])):  # the lists then make the choice
        beside = per_class.find(root, choices) or folders.find(root, choices)
        if not beside:
            folder_pairs.refuse_unnamed(root, choices)
    own = beside.classes if beside and not names_masks else classes.beside(root)
    return Layout(
        name="lists of images and masks",
        train=_listed(train, root, beside),
        val=_listed(val, root, beside),
        classes=own,
        notes=beside.notes if beside and not names_masks else [],
        read=list(filter(None, (train, val))),
        left_out={root: "no list names them"},
    )
