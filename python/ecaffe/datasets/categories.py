"""Pictures with a class each: Indoor-67's lists, or a folder for each class."""

from dataclasses import dataclass, field
from pathlib import Path

from ecaffe.datasets import layouts, lists, splits
from ecaffe.errors import EcaffeError, listing
from ecaffe.files import AnyPath, Progress, quietly
from ecaffe.runtime import pictures
from ecaffe.runtime.pictures import Picture

Named = list[tuple[Path, str]]
INDOOR_LISTS = ("TrainImages.txt", "TestImages.txt")


@dataclass
class Categories:
    train: list[tuple[Path, int]]
    val: list[tuple[Path, int]]
    classes: list[str]
    notes: list[str] = field(default_factory=list)

    def load(self, item: tuple[Path, int]) -> tuple[Picture, int]:
        return pictures.read(item[0]), item[1]


def _listed(path: Path, images: Path) -> Named:
    found: Named = []
    for place, line in lists.lines(path):
        name = lists.bare(line)
        if not found and not lists.PICTURE_NAME.search(name):
            continue  # a title
        picture = lists.locate(name, images)
        if not lists.is_picture_name(name) or picture.parent == images:
            raise EcaffeError(f"{path}:{place}: {line[:60]!r} is not CLASS/FILE. Correct or remove the line.")
        found.append((picture, picture.parent.name))
    if not found:
        raise EcaffeError(f"{path}: it lists no picture. Write CLASS/FILE on each line.")
    return found


def _by_folder(folder: Path | None, notes: list[str]) -> Named:
    if folder is None:
        return []
    found = lists.pictures_in(folder)
    if loose := [path for path in found if path.parent == folder]:
        notes.append(f"{len(loose)} pictures are in no class's folder and are not used, such as {loose[0]}.")
    return [(path, path.relative_to(folder).parts[0]) for path in found if path.parent != folder]


def _find(folder: Path, notes: list[str]) -> tuple[Named, Named]:
    if root := layouts.find_root(folder, INDOOR_LISTS[0]) or layouts.find_root(folder, INDOOR_LISTS[1]):
        images = lists.subfolder(root, "Images") or layouts.find_root(root, "Images") or root
        images = lists.subfolder(images, "Images") or images
        return _listed(root / INDOOR_LISTS[0], images), _listed(root / INDOOR_LISTS[1], images)
    folder = lists.subfolder(folder, "images") or folder
    train, val = (lists.subfolder(folder, *names) for names in splits.SPLIT_NAMES)
    return _by_folder(train if train or val else folder, notes), _by_folder(val, notes)


def open_categories(
    folder: AnyPath, classes: list[str] | None = None, progress: Progress = quietly, val_only: bool = False
) -> Categories:
    """`classes` are those of a trained model; by default they are the set's own, in order of name."""
    notes: list[str] = []
    with lists.reading_folders():
        train, val = _find(Path(folder), notes)
    if classes is None and len({name for _, name in train + val}) < 2:
        raise EcaffeError(
            f"{folder}: no data set of two or more classes found. It should hold a folder of pictures for each "
            f"class (or train/ and val/, with such folders), or Images/ beside {' and '.join(INDOOR_LISTS)}."
        )
    train, val = splits.settled(train, val, Path(folder), notes)
    names = classes or sorted({name for _, name in train + val})
    label = {name: index for index, name in enumerate(names)}
    train = [] if val_only else train
    if strange := sorted({name for _, name in train + val} - label.keys()):
        raise EcaffeError(f"{folder}: the model has no class {listing(strange)}. Its classes are {listing(names)}.")
    if train and (unseen := sorted({name for _, name in val} - {name for _, name in train})):
        notes.append(f"These classes have no picture to train on: {listing(unseen)}.")
    splits.require_pictures(train + val, folder, progress)
    return Categories([(p, label[name]) for p, name in train], [(p, label[name]) for p, name in val], names, notes)
