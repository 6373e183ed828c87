"""A segmentation set with its classes, checked file by file before anything is trained on it."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ecaffe.datasets import layouts, lists, masks, splits
from ecaffe.datasets.layouts import Pair
from ecaffe.datasets.masks import Colour, Labels
from ecaffe.errors import EcaffeError, listing
from ecaffe.files import AnyPath, Progress, quietly
from ecaffe.graph.geometry import size_text
from ecaffe.runtime import pictures
from ecaffe.runtime.pictures import Picture

VOID = -1  # what `load` gives for pixels that count for nothing
MOST_CLASSES = 65535  # a mask has 16 bits at most

_VOID_NAMES = {"void", "unlabelled", "unlabeled", "ignore", "__ignore__"}
_RGB = r"(\d{1,3})[\s,;]+(\d{1,3})[\s,;]+(\d{1,3})"


@dataclass
class Segmentations:
    train: list[Pair]
    val: list[Pair]
    classes: list[str]
    void: int | None = None
    colours: dict[Colour, int] = field(default_factory=dict)
    white: int | None = None  # the value that stands for class 1 in black and white masks
    notes: list[str] = field(default_factory=list)

    def load(self, pair: Pair) -> tuple[Picture, Labels]:
        picture, stored = _read(pair, self.colours)
        labels = np.where(stored == self.void, VOID, stored.astype(np.int32))
        if self.white:
            labels[stored == self.white] = 1
        return picture, labels.astype(np.int16 if len(self.classes) < 2**15 else np.int32)


def _read(pair: Pair, colours: dict[Colour, int]) -> tuple[Picture, Labels]:
    picture, labels = pictures.read(pair[0]), masks.read(pair[1], colours)
    if picture.shape[:2] != labels.shape:
        picture = pictures.read(pair[0], upright=False)  # a mask drawn by a tool that ignores EXIF
    if picture.shape[:2] != labels.shape:
        raise EcaffeError(
            f"{pair[1]}: the mask is {size_text(labels.shape)} but its picture is "
            f"{size_text(picture.shape[:2])}. Save both at one size."
        )
    return picture, labels


def _read_classes(path: Path) -> tuple[list[str], dict[Colour, int]]:
    """A class a line, in the order of their labels: NAME, or with a colour before or after it."""
    names, colours = [], {}
    for label, line in enumerate(lists.words(path)):
        name = line
        if match := re.search(rf"^{_RGB}[\s,;]+|[\s,;]+{_RGB}$", line):
            colours[tuple(int(value) for value in match.groups() if value)] = label
            name = line.replace(match[0], "")
        name = re.sub(rf"^{label}[\s,;:]+", "", name)
        if not name.isprintable() and any("\ud800" <= char <= "\udfff" for char in name):
            raise EcaffeError(f"{path}: the name {name!a} is not UTF-8. Save the file as UTF-8.")
        names.append(name)
    if colours and len(colours) != len(names):
        raise EcaffeError(f"{path}: give every class a colour of its own, or none.")
    return names, colours


def _settle_labels(data: Segmentations, seen: set[int], folder: AnyPath) -> None:
    """Work out what the user did not say: the void label, black and white masks, the number of classes."""
    count = len(data.classes)
    if data.void is None and count in (0, 2) and len(seen) == 2 and seen in ({0, 255}, {0, 65535}):
        data.white, data.classes = max(seen), data.classes or ["background", "foreground"]
        data.notes.append(f"The masks are black and white: {data.white} is read as class 1, not as void.")
        return
    named = [label for label, name in enumerate(data.classes) if name.lower() in _VOID_NAMES]
    if data.void is None:
        usual = [
            value for value in (255, 65535) if value in seen and value >= count and (count or value - 1 not in seen)
        ]
        past_last = [count] if count and {value for value in seen if value >= count} == {count} else []
        data.void = next(iter(named + usual[-1:] + past_last), None)
        if data.void is not None and data.void != 255:
            data.notes.append(f"Label {data.void} is taken as void. Use --void for another.")
    if count and data.void == count - 1:
        data.classes.pop()
    labels = seen - {data.void}
    if not count and labels:
        if max(labels) >= 2 * len(labels) + 2:
            raise EcaffeError(
                f"{folder}: the masks hold {listing([str(value) for value in sorted(labels)])}, which are not "
                "class numbers from 0 up. Were palette masks converted to grey, or resized smoothly? "
                "If they are right, give --classes N."
            )
        data.classes = [f"class {label}" for label in range(max(labels) + 1)]


def open_segmentations(
    folder: AnyPath,
    classes: int | list[str] | AnyPath | None = None,
    void: int | None = None,
    progress: Progress = quietly,
    val_only: bool = False,
) -> Segmentations:
    """`classes` is their number, their names, or a file of names; by default the set's classes.txt."""
    if isinstance(classes, int) and not 2 <= classes <= MOST_CLASSES:
        raise EcaffeError(f"--classes is {classes}. Give a number from 2 to {MOST_CLASSES}, or a file of names.")
    layout = layouts.find(Path(folder))
    data = Segmentations([] if val_only else layout.train, layout.val, list(layout.classes), void, notes=layout.notes)
    if classes is not None and not isinstance(classes, int | list):
        data.classes, data.colours = _read_classes(Path(classes))
    elif (layout.root / "classes.txt").exists():
        data.classes, data.colours = _read_classes(layout.root / "classes.txt")
    if isinstance(classes, list) and data.classes[: len(classes)] != classes:
        data.classes = list(classes)
    elif isinstance(classes, int) and len(data.classes) != classes:
        data.classes = [f"class {label}" for label in range(classes)]
    found, faults = splits.survey(
        data.train + data.val, lambda pair: set(np.unique(_read(pair, data.colours)[1]).tolist()), progress
    )
    _settle_labels(data, set().union(*found.values()), folder)
    for (_, path), values in found.items():
        if strange := sorted(v for v in values - {data.void, data.white} if not 0 <= v < len(data.classes)):
            faults.append(
                f"{path}: the labels {listing(list(map(str, strange)))} are not among the {len(data.classes)} "
                "classes. Correct the mask, --classes or --void."
            )
    splits.refuse(faults, folder)
    if len(data.classes) < 2:
        raise EcaffeError(f"{folder}: the masks hold fewer than two classes. Check them, and --void.")
    return data
