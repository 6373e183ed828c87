"""Images with a class each: Caffe's lists, Indoor-67's, or a folder for each class."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ecaffe import images
from ecaffe.arrays import ImageArray
from ecaffe.datasets import accounts, label_lists, lists, masks, naming, ranges, splits
from ecaffe.datasets import classes as class_files
from ecaffe.datasets.layouts import NoDataSet, folder_pairs
from ecaffe.datasets.layouts.layout import Choices
from ecaffe.datasets.summary import DataSummary
from ecaffe.errors import EcaffeError, listing
from ecaffe.files import AnyPath, Progress, quietly
from ecaffe.images import decoding
from ecaffe.images.reading import PixelScale

Named = list[tuple[Any, str]]
INDOOR_LISTS = ("TrainImages.txt", "TestImages.txt")


@dataclass
class Categories:
    train: list[tuple[Any, int]]
    val: list[tuple[Any, int]]
    classes: list[str]
    notes: list[str] = field(default_factory=list)
    pixel_scale: PixelScale = field(default_factory=PixelScale)
    summary: DataSummary = field(default_factory=DataSummary)
    lists: list[Path] = field(default_factory=list)

    def load(self, item: tuple[Any, int]) -> tuple[ImageArray, int]:
        return images.read(item[0], pixel_scale=self.pixel_scale), item[1]


def _listed(path: Path, images: Path) -> Named:
    found: Named = []
    for place, line in lists.lines(path):
        name = lists.bare(line)
        if not found and not lists.IMAGE_NAME.search(name):
            continue  # a title
        image = lists.locate(name, images)
        if not lists.is_image_name(name) or image.parent == images:
            raise EcaffeError(f"{path}:{place}: {line[:60]!r} is not CLASS/FILE. Correct or remove the line.")
        found.append((image, image.parent.name))
    if not found:
        raise EcaffeError(f"{path}: it lists no image. Write CLASS/FILE on each line.")
    return found


def _by_folder(folder: Path | None, notes: list[str]) -> Named:
    if folder is None:
        return []
    found = lists.images_in(folder)
    if loose := [path for path in found if path.parent == folder]:
        notes.append(f"{len(loose)} images are in no class's folder and are not used, such as {loose[0]}.")
    return [(path, path.relative_to(folder).parts[0]) for path in found if path.parent != folder]


def _refuse_masks(folder: Path, paths: list[Path]) -> None:
    """Stop at files that are called masks and look so, among others that do not."""
    called = [path for path in paths if naming.is_of_masks(str(path.relative_to(folder)))]
    others = sorted(set(paths) - set(called))
    if called and others and all(map(masks.looks_like_one, called[:3])) and not masks.looks_like_one(others[0]):
        raise EcaffeError(
            f"{called[0]}: it seems to be a mask, and no image of a class. For segmentation, write each image and its "
            "mask on a line of train.txt. For classification, move the masks out of the set."
        )


def _find(folder: Path, notes: list[str], split: str) -> tuple[str, Named, Named, list[str]]:
    """The layout's name, train and val, and the classes if it gives them an order."""
    if listed := label_lists.find(folder, split):
        return "Caffe's lists of images and labels", *listed
    if root := lists.find_root(folder, INDOOR_LISTS[0]) or lists.find_root(folder, INDOOR_LISTS[1]):
        images = lists.subfolder(root, "Images") or lists.find_root(root, "Images") or root
        images = lists.subfolder(images, "Images") or images
        first, second = (_listed(lists.child(root, name) or root / name, images) for name in INDOOR_LISTS)
        return "Indoor-67's lists", first, second, []
    lists.subfolders(folder)
    folder = lists.subfolder(folder, "images") or folder
    folder_pairs.refuse_unnamed(folder, Choices())
    _refuse_masks(folder, lists.images_in(folder))
    train, val = (lists.subfolder(folder, *names) for names in splits.names_for(split))
    return "a folder for each class", _by_folder(train if train or val else folder, notes), _by_folder(val, notes), []


def _lists_in(folder: Path) -> list[Path]:
    """Those that any of the layouts reads."""
    names = [f"{split}.txt" for split in ("train", "training", "val", "valid", "validation")]
    names += ["synset_words.txt", "synsets.txt", *class_files.FILE_NAMES]
    indoor = lists.find_root(folder, INDOOR_LISTS[0]) or folder
    read = [lists.child(folder, name) for name in names] if label_lists.find(folder) else []
    return list(filter(None, [*read, *(lists.child(indoor, name) for name in INDOOR_LISTS)]))


def open_categories(
    folder: AnyPath,
    classes: list[str] | None = None,
    progress: Progress = quietly,
    val_only: bool = False,
    bands: Sequence[int] = (),
    pixel_scale: PixelScale | None = None,
    choices: Choices = Choices(),  # noqa: B008  it is frozen
) -> Categories:
    """`classes` and `pixel_scale` are those of a trained model; by default they are the set's own."""
    notes: list[str] = []
    with lists.reading_folders():
        layout, all_train, all_val, own_classes = _find(Path(folder), notes, choices.split)
    train, val = (
        [(page, class_files.plain(name)) for path, name in part for page in decoding.pages(path)]
        for part in (all_train, all_val)
    )
    if classes is None and len({name for _, name in train + val}) < 2:
        raise NoDataSet(
            f"{folder}: no data set of two or more classes found. It should hold a folder of images for each "
            "class (or train/ and val/, with such folders), or train.txt with an image and its class number on "
            f"each line, or Images/ beside {' and '.join(INDOOR_LISTS)}."
        )
    read = _lists_in(Path(folder))
    account = accounts.unused_files(Path(folder), [*(path for path, _ in all_train + all_val), *read])
    val_is_chosen = not val
    train, val = splits.settled(train, val, Path(folder), notes, choices.split, choices.rule)
    names = list(map(class_files.plain, classes or own_classes)) or sorted({name for _, name in train + val})
    label = {name: index for index, name in enumerate(names)}
    train = [] if val_only else train
    if strange := sorted({name for _, name in train + val} - label.keys()):
        raise EcaffeError(
            f"{folder}: the model has no class {listing(strange)}. Its classes are {listing(names)}. If the set has "
            "those in the same order, give --by-number."
        )
    counts = Counter(name for _, name in train or val)
    if train and len(counts) < 2:
        raise EcaffeError(f"{folder}: only one class, '{train[0][1]}', has images to train on. Check the split.")
    if train and (unseen := sorted({name for _, name in val} - counts.keys())):
        notes.append(f"These classes have no image to train on: {listing(unseen)}.")
    pixel_scale, described = ranges.survey_images(train, val, folder, progress, bands, pixel_scale)
    summary = DataSummary(
        layout, len(train), len(val), described, names, [100 * counts[x] / counts.total() for x in names]
    )
    summary.val_is_chosen = val_is_chosen
    first, second = ([(image, label[name]) for image, name in part] for part in (train, val))
    return Categories(first, second, names, notes + account, pixel_scale, summary, read)
