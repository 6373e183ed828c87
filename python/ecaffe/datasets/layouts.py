"""Finds the pictures and masks of a segmentation set: VOC, SBD, list files, or two folders."""

from dataclasses import dataclass, field
from pathlib import Path

from ecaffe.datasets import lists, splits
from ecaffe.errors import EcaffeError, listing

Pair = tuple[Path, Path]  # a picture and its mask

VOC_CLASSES = (
    "background", "aeroplane", "bicycle", "bird", "boat", "bottle", "bus", "car", "cat", "chair", "cow",
    "diningtable", "dog", "horse", "motorbike", "person", "pottedplant", "sheep", "sofa", "train", "tvmonitor",
)  # fmt: skip
_PICTURES = ("images", "image", "imgs", "img", "JPEGImages")
_MASKS = ("masks", "mask", "labels", "label", "annotations", "SegmentationClass")


@dataclass
class Layout:
    root: Path
    train: list[Pair]
    val: list[Pair]
    classes: tuple[str, ...] = ()  # if the layout implies them
    notes: list[str] = field(default_factory=list)


def find_root(folder: Path, *evidence: str) -> Path | None:
    """The folder that holds all of `evidence`: this one, or one a few levels down, as archives unpack."""
    for depth in range(4):
        for first in sorted(folder.glob("*/" * depth + evidence[0])):
            root = first.parents[len(Path(evidence[0]).parts) - 1]
            if all((root / name).exists() for name in evidence):
                return root
    return None


def _picture(stem: Path, suffixes: tuple[str, ...] = ("jpg", "jpeg", "png")) -> Path:
    spellings = [Path(f"{stem}.{spelled}") for suffix in suffixes for spelled in (suffix, suffix.upper())]
    return next(filter(Path.exists, spellings), spellings[0])


def voc_ids(root: Path, split: str) -> list[str]:
    return lists.words(root / "ImageSets/Segmentation" / f"{split}.txt")


def voc_pair(root: Path, name: str) -> Pair:
    return _picture(root / "JPEGImages" / name), _picture(root / "SegmentationClass" / name, ("png",))


def sbd_pair(root: Path, name: str) -> Pair:
    return _picture(root / "img" / name), root / "cls" / f"{name}.mat"


def _match_folders(picture_folder: Path, mask_folder: Path, notes: list[str]) -> list[Pair]:
    """A mask has its picture's name, perhaps with an ending such as _mask."""

    def stem(path: Path, folder: Path) -> str:
        return str(path.relative_to(folder).with_suffix(""))

    masks = {stem(path, mask_folder): path for path in lists.pictures_in(mask_folder)}
    found = []
    for picture in lists.pictures_in(picture_folder):
        name = stem(picture, picture_folder)
        spellings = (name + ending for ending in ("", "_mask", "_label", "_gt", "_seg", "_L"))
        found.append((picture, next((masks[s] for s in spellings if s in masks), mask_folder / f"{name}.png")))
    if spare := sorted(set(masks.values()) - {mask for _, mask in found}):
        notes.append(f"{len(spare)} masks have no picture and are not used, such as {spare[0]}.")
    return found


def _two_folders(root: Path) -> Layout | None:
    layout = Layout(root, [], [])
    whole = [lists.subfolder(root, *names) for names in (_PICTURES, _MASKS)]
    for split, names in zip((layout.train, layout.val), splits.SPLIT_NAMES):
        if outer := lists.subfolder(root, *names):  # train/images
            picture_folder, mask_folder = (lists.subfolder(outer, *kind) for kind in (_PICTURES, _MASKS))
        else:  # images/train
            picture_folder, mask_folder = (folder and lists.subfolder(folder, *names) for folder in whole)
        if picture_folder and mask_folder:
            split += _match_folders(picture_folder, mask_folder, layout.notes)
    if not layout.train and not layout.val and whole[0] and whole[1]:
        layout.train = _match_folders(whole[0], whole[1], layout.notes)
    return layout if layout.train or layout.val else None


def _listed(path: Path, folders: Layout | None) -> list[Pair]:
    """Pairs of paths or, beside two folders, just the pictures' names."""
    if not path.exists():
        return []
    pairs = folders.train + folders.val if folders else []
    by_name = {name: pair for pair in pairs for name in (pair[0].stem, pair[0].name)}
    names = lists.words(path)
    if by_name.keys().isdisjoint(names):
        return lists.pairs(path)
    if absent := [name for name in names if name not in by_name]:
        raise EcaffeError(f"{path}: no picture is named {listing(absent)}. Add the files, or remove the lines.")
    return [by_name[name] for name in names]


def _find(folder: Path) -> Layout | None:
    if (folder / "train.txt").exists() and not (folder / "cls").is_dir():
        folders = _two_folders(folder)
        return Layout(folder, _listed(folder / "train.txt", folders), _listed(folder / "val.txt", folders))
    if not (folder / "ImageSets").exists() and (layout := _two_folders(folder)):
        return layout
    if root := find_root(folder, "ImageSets/Segmentation", "JPEGImages", "SegmentationClass"):
        train, val = ([voc_pair(root, name) for name in voc_ids(root, split)] for split in ("train", "val"))
        return Layout(root, train, val, VOC_CLASSES)
    if root := find_root(folder, "cls", "img", "train.txt"):
        train, val = (
            [sbd_pair(root, name) for name in lists.words(root / f"{split}.txt")] for split in ("train", "val")
        )
        return Layout(root, train, val, VOC_CLASSES)
    return None


def find(folder: Path) -> Layout:
    with lists.reading_folders():
        layout = _find(folder)
    if not layout:
        raise EcaffeError(
            f"{folder}: no data set found. It should hold images/ beside masks/, or train.txt and val.txt "
            "with a picture and its mask on each line, or VOC's or SBD's layout."
        )
    layout.train, layout.val = splits.settled(layout.train, layout.val, folder, layout.notes)
    return layout
