"""Caffe's layout for classification: train.txt and val.txt, with an image and its class number on each line."""

from pathlib import Path

from ecaffe.datasets import classes, lists, splits
from ecaffe.errors import EcaffeError

Named = list[tuple[Path, str]]


def _folder_of(root: Path, split: str, first: str) -> Path:
    """Caffe is told apart where the names start from."""
    places = filter(None, (root, *(lists.subfolder(root, name) for name in (split, "images", f"images/{split}"))))
    return next((place for place in places if lists.locate(first, place).is_file()), root)


def find(root: Path, split: str = "val") -> tuple[Named, Named, list[str]] | None:
    """Train, val, and the classes in the order of their numbers."""
    train, val = (lists.child(root, *(f"{name}.txt" for name in names)) for names in splits.names_for(split))
    if not train or not lists.is_labelled(train):
        return None
    listed = {path: lists.labelled(path) for path in (train, val) if path}
    numbers = {label for lines in listed.values() for _, label in lines}
    synsets = lists.child(root, "synset_words.txt", "synsets.txt")
    names = lists.words(synsets) if synsets else classes.beside(root).names
    if min(numbers) < 0 or max(numbers) >= (len(names) or classes.MOST_CLASSES):
        raise EcaffeError(
            f"{train}: the class numbers run from {min(numbers)} to {max(numbers)}. "
            f"Give numbers from 0{f' to {len(names) - 1}, one for each named class' if names else ' up'}."
        )
    if len(set(names)) < len(names):  # ImageNet has two cranes
        names = [f"{name} ({label})" for label, name in enumerate(names)]
    names = names or [f"class {label}" for label in range(max(numbers) + 1)]

    def named(path: Path | None) -> Named:
        if path is None:
            return []
        folder = _folder_of(root, path.stem, listed[path][0][0])
        return [(lists.locate(name, folder), names[label]) for name, label in listed[path]]

    return named(train), named(val), names
