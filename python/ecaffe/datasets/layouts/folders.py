"""A folder of pictures beside a folder of masks, with or without splits; labelme's VOC export is one."""

from pathlib import Path

from ecaffe.datasets import classes, lists, splits
from ecaffe.datasets.layouts.layout import Layout, Pair

_PICTURES = ("images", "image", "imgs", "img", "JPEGImages")
_MASKS = ("masks", "mask", "labels", "label", "annotations", "SegmentationClassPNG", "SegmentationClass")
_ENDINGS = ("", "_mask", "_label", "_gt", "_seg", "_l")


def stem(path: Path, folder: Path) -> str:
    return str(path.relative_to(folder).with_suffix(""))


def split_folders(root: Path) -> list[tuple[Path, Path] | None]:
    """The folders of pictures and of masks, for train and for val."""
    whole = [lists.subfolder(root, *names) for names in (_PICTURES, _MASKS)]
    found: list[tuple[Path, Path] | None] = []
    for names in splits.SPLIT_NAMES:
        if outer := lists.subfolder(root, *names):  # train/images
            pictures, labels = (lists.subfolder(outer, *kind) for kind in (_PICTURES, _MASKS))
        else:  # images/train
            pictures, labels = (folder and lists.subfolder(folder, *names) for folder in whole)
        found.append((pictures, labels) if pictures and labels else None)
    return [(whole[0], whole[1]), None] if not any(found) and whole[0] and whole[1] else found


def mask_for(name: str, by_stem: dict[str, Path]) -> Path | None:
    """A mask has its picture's name, perhaps with an ending such as _mask. `by_stem` is in lower case."""
    return next((by_stem[key] for ending in _ENDINGS if (key := name.lower() + ending) in by_stem), None)


def _matched(pictures: Path, labels: Path, notes: list[str]) -> list[Pair]:
    exact = {stem(path, labels): path for path in lists.pictures_in(labels)}
    if not exact:  # as where annotations/ holds COCO's JSON
        return []
    by_stem = {name.lower(): path for name, path in exact.items()}
    names = ((picture, stem(picture, pictures)) for picture in lists.pictures_in(pictures))
    found = [(picture, exact.get(name) or mask_for(name, by_stem) or labels / f"{name}.png") for picture, name in names]
    if spare := sorted(set(exact.values()) - {mask for _, mask in found}):
        notes.append(f"{len(spare)} masks have no picture and are not used, such as {spare[0]}.")
    return found


def find(root: Path) -> Layout | None:
    notes: list[str] = []
    train, val = (_matched(*pair, notes) if pair else [] for pair in split_folders(root))
    if not train and not val:
        return None
    return Layout("a folder of pictures and one of masks", train, val, classes.beside(root), notes=notes)
