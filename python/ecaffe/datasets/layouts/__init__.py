"""The layouts of segmentation sets. Each module's `find` says whether a folder is its own."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from ecaffe.datasets import accounts, lists, splits
from ecaffe.datasets.layouts import (
    cityscapes,
    coco,
    cvat,
    folder_pairs,
    folders,
    labelme,
    listed,
    mvtec,
    nnunet,
    per_class,
    pets,
    roboflow,
    sbd,
    supervisely,
    voc,
    yolo,
)
from ecaffe.datasets.layouts.layout import AmbiguousLayout, Choices, Layout, Pair
from ecaffe.errors import EcaffeError, did_you_mean
from ecaffe.images import decoding
from ecaffe.images.sources import file_of

Finder = Callable[[Path, Choices], Layout | None]

# Of two that read the same files, the earlier knows more about them.
LAYOUTS: dict[str, Finder] = {
    "pets": pets.find,
    "yolo": yolo.find,
    "lists": listed.find,
    "cvat": cvat.find,
    "voc": voc.find,
    "sbd": sbd.find,
    "cityscapes": cityscapes.find,
    "nnunet": nnunet.find,
    "mvtec": mvtec.find,
    "supervisely": supervisely.find,
    "roboflow": roboflow.find,
    "per-class": per_class.find,
    "folders": folders.find,
    "coco": coco.find,
    "labelme": labelme.find,
}
_TAKE_FOLDERS = ("lists", "mvtec", "per-class", "folders")


class NoDataSet(EcaffeError):
    """The folder is of no known layout."""


def _by_page(pairs: list[Pair], choices: Choices) -> list[Pair]:
    found: list[Pair] = []
    for image, mask in pairs:
        images = decoding.pages(image) if isinstance(image, Path) else [image]
        labels = decoding.pages(mask) if isinstance(mask, Path) else [mask]
        if len(labels) == 1 and choices.first_pages:
            images = [image]
        if len(images) != len(labels):
            raise EcaffeError(
                f"{image}: it has {len(images)} pages, and its mask {len(labels)}. If the pages are slices, give a "
                "mask page for each. If they are bands, save them as channels, as tifffile does with axes 'CYX'."
            )
        found += zip(images, labels)
    return found


def _candidates(choices: Choices) -> list[str]:
    if choices.layout is None:
        return [name for name in LAYOUTS if name in _TAKE_FOLDERS or not choices.name_files]
    if choices.layout not in LAYOUTS:
        advice = did_you_mean(choices.layout, LAYOUTS) or f" Give one of: {', '.join(LAYOUTS)}."
        raise EcaffeError(f"There is no layout '{choices.layout}'.{advice}")
    if choices.name_files and choices.layout not in _TAKE_FOLDERS:
        raise EcaffeError(f"The layout '{choices.layout}' names its own files. Leave out the folders and the ending.")
    return [choices.layout]


def _fitting(root: Path, choices: Choices) -> Iterator[tuple[str, Layout]]:
    """Only the first layout's faults are errors. The files of a later one that fails are noted as not used."""
    is_first = True
    faults = []
    for name in _candidates(choices):
        try:
            layout = LAYOUTS[name](root, choices)
        except EcaffeError as error:
            faults.append(error)
            # Many sets have YOLO's boxes beside their masks, or other images beside COCO's JSON.
            if is_first and name != "yolo" and not isinstance(error, folders.Unpaired):
                break
            continue
        if layout and (layout.train or layout.val or (is_first and layout.read)):
            is_first = False
            yield name, layout
    if is_first and faults:
        raise faults[0]


def _of_root(root: Path, choices: Choices) -> Layout | None:
    fitting = _fitting(root, choices)
    name, layout = next(fitting, ("", None))
    if layout is None:
        return None
    own = layout.annotations()
    images = {image for image, _ in layout.train + layout.val}
    for other_name, other in fitting:
        theirs = {path for path in other.annotations() if path.exists()}
        labels_the_same = not images.isdisjoint(image for image, _ in other.train + other.val)
        if labels_the_same and theirs and own.isdisjoint(theirs) and not any(map(layout.leaves_out, theirs)):
            raise AmbiguousLayout(
                f"{root}: its images are labelled twice: as {layout.name}, in {min(own)}, and as {other.name}, in "
                f"{min(theirs)}. Choose with --layout {name} or --layout {other_name}.",
                [{"layout": name}, {"layout": other_name}],
            )
    return layout


def _nearest(folder: Path, choices: Choices) -> Layout | None:
    """In the folder itself, or else a few levels down, where archives unpack."""
    for level in lists.levels_from(folder):
        found: list[tuple[Path, Layout]] = []
        for root in level:
            with suppress(*((EcaffeError,) if found else ())):
                found += [(root, layout)] if (layout := _of_root(root, choices)) else []
            if len(found) > 1:
                break
        if len(found) > 1:
            raise AmbiguousLayout(
                f"{folder}: it holds two data sets, {found[0][0]} and {found[1][0]}. Give one as --data.",
                [{"folder": str(root)} for root, _ in found],
            )
        if found:
            return found[0][1]
    return None


def find(folder: Path, choices: Choices = Choices()) -> Layout:  # noqa: B008  it is frozen
    with lists.reading_folders():
        lists.subfolders(folder)
        choices = folder_pairs.relative_to(folder, choices)
        layout = _nearest(folder, choices)
        if layout:
            layout.notes += [f"{path} lists no image." for path in layout.read if lists.is_blank(path)]
        elif choices.layout in (None, "folders"):
            for root in lists.folders_from(folder, 2):
                folder_pairs.refuse_unnamed(root, choices)
        if not layout and choices.split == "test":
            find(folder, replace(choices, split="val"))
            raise splits.no_test_split(folder)
        if not layout or not (layout.train or layout.val):
            given = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in choices.record().items())
            remarks = "".join(f"{note} " for note in (layout.notes if layout else ()))
            raise NoDataSet(
                f"{folder}: no data set found{' with ' if given else ''}{given}. {remarks}"
                "It should hold images/ beside masks/ (or give --picture-folder and --mask-folder), or train.txt and "
                "val.txt with an image and its mask on each line, or be laid out by VOC, SBD, COCO, YOLO, Cityscapes, "
                "nnU-Net, MVTec, Oxford Pets, Roboflow, Supervisely, labelme or CVAT."
            )
        images = [file_of(image) for image, _ in layout.train + layout.val]
        used = [*images, *layout.annotations(), *layout.read, *filter(None, [layout.classes.path])]
        layout.account = accounts.unused_files(folder, used, layout.left_out)
    train, val = _by_page(layout.train, choices), _by_page(layout.val, choices)
    layout.val_is_chosen = not val
    layout.train, layout.val = splits.settled(train, val, folder, layout.notes, choices.split, choices.rule)
    return layout
