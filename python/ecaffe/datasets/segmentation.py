"""A segmentation set with its classes, checked file by file before anything is trained on it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ecaffe.datasets import classes as class_files
from ecaffe.datasets import layouts, masks, ranges, splits
from ecaffe.datasets.census import Census, Count
from ecaffe.datasets.classes import MOST_CLASSES, Colour
from ecaffe.datasets.layouts.layout import Drawn, Layout, Pair
from ecaffe.datasets.masks import Labels
from ecaffe.datasets.summary import DataSummary
from ecaffe.errors import EcaffeError, listing
from ecaffe.files import AnyPath, Progress, quietly
from ecaffe.graph.geometry import size_text
from ecaffe.runtime.decoding import Samples
from ecaffe.runtime.pictures import Picture, Reading

VOID = -1  # what `load` gives for pixels that count for nothing

_VOID_NAMES = {"void", "unlabelled", "unlabeled", "ignore", "__ignore__"}
_MOSTLY_VOID = 90  # percent


@dataclass
class Segmentations:
    train: list[Pair]
    val: list[Pair]
    classes: list[str]
    void: int | None = None
    colours: dict[Colour, int] = field(default_factory=dict)
    white: int | None = None  # in black and white masks, the least value that stands for class 1
    renumbered: dict[int, int] = field(default_factory=dict)  # where a model has the classes in another order
    reading: Reading = field(default_factory=Reading)
    summary: DataSummary | None = None
    notes: list[str] = field(default_factory=list)

    def labelled(self, stored: Any) -> Labels:
        """The labels that a mask's values stand for."""
        labels = np.array(stored >= self.white if self.white else stored, np.int32)
        for own, other in self.renumbered.items():
            labels[stored == own] = other
        labels[stored == self.void] = VOID
        return labels

    def load(self, pair: Pair) -> tuple[Picture, Labels]:
        values, stored = _read(pair, self.colours)
        return self.reading(values, pair[0]), self.labelled(stored).astype(
            np.int16 if len(self.classes) < 2**15 else np.int32
        )


def _read(pair: Pair, colours: dict[Colour, int]) -> tuple[Samples, Labels]:
    picture, mask = pair
    values = ranges.checked_samples(picture)
    labels = mask.labels(values.shape[:2]) if isinstance(mask, Drawn) else masks.read(mask, colours)
    if values.shape[:2] != labels.shape:
        values = ranges.checked_samples(picture, upright=False)  # a mask drawn by a tool that ignores EXIF
    if values.shape[:2] != labels.shape:
        raise EcaffeError(
            f"{mask}: the mask is {size_text(labels.shape)} but its picture is "
            f"{size_text(values.shape[:2])}. Save both at one size."
        )
    return values, labels


def _settle_black_and_white(data: Segmentations, census: Census) -> bool:
    seen = set(census.both)
    if data.void is not None or len(data.classes) not in (0, 2):
        return False
    if seen in ({0, 255}, {0, 65535}):
        data.white = max(seen)
        data.notes.append(f"The masks are black and white: {data.white} is read as class 1, not as void.")
    elif census.is_blurred_black_and_white():
        data.white = 128
        cause = "saved as JPEG" if census.jpegs else "with soft edges"
        data.notes.append(f"The masks are black and white, {cause}: a threshold reads 128 and above as class 1.")
    if data.white:
        data.classes = data.classes or ["background", "foreground"]
    return bool(data.white)


def _settle_labels(data: Segmentations, seen: set[int], folder: AnyPath) -> None:
    """Work out what the user did not say: the void label and the number of classes."""
    count = len(data.classes)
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


def _label_faults(data: Segmentations, census: Census) -> list[str]:
    strange: dict[str, list[str]] = {}
    for value in sorted(census.files):
        if value != data.void and not 0 <= value < len(data.classes):
            for name in census.files[value]:
                strange.setdefault(name, []).append(str(value))
    return [masks.jpeg_fault(name) for name in census.jpegs] + [
        f"{name}: the labels {listing(values)} are not among the {len(data.classes)} classes. "
        "Correct the mask, --classes or --void."
        for name, values in strange.items()
    ]


def _name_classes(data: Segmentations, layout: Layout, classes: int | list[str] | AnyPath | None) -> None:
    own = layout.classes if classes is None or isinstance(classes, int | list) else class_files.read(Path(classes))
    data.classes, data.colours = list(own.names), own.colours
    wanted = classes if isinstance(classes, list) else own.names
    # A set that names its classes may have them in another order than the model, or than --classes.
    if layout.classes.names and not data.colours and set(layout.classes.names) <= set(wanted):
        data.renumbered = {
            i: wanted.index(name) for i, name in enumerate(layout.classes.names) if wanted[i : i + 1] != [name]
        }
    if isinstance(classes, list) and data.classes[: len(classes)] != classes:
        data.classes = list(classes)
    elif isinstance(classes, int) and len(data.classes) != classes:
        data.classes = [f"class {label}" for label in range(classes)]


def _require_two_classes(data: Segmentations, summary: DataSummary, folder: AnyPath) -> None:
    present = [name for name, share in zip(data.classes, summary.shares) if share]
    if len(present) > 1:
        return
    if summary.void_share:
        cause = f"Label {data.void} is taken as void; if it is a class, give another --void, or --classes 2."
    else:
        cause = "Were the masks exported empty, or scaled to 0 and 1 and then rounded down?"
    found = f"only one class, '{present[0]}', appears" if present else "no class appears"
    raise EcaffeError(f"{folder}: {found} in the training masks, so there is nothing to learn. {cause}")


def _summary(data: Segmentations, layout: Layout, census: Census, pictures: str) -> DataSummary:
    counts = census.train or census.both
    pixels = np.bincount(data.labelled(np.array(list(counts))) + 1, list(counts.values()), len(data.classes) + 1)
    void_share, *shares = (100 * pixels / pixels.sum()).tolist()
    if void_share > _MOSTLY_VOID:
        data.notes.append(
            f"{void_share:.0f}% of the pixels are void (label {data.void}). If that is a class, give another --void."
        )
    return DataSummary(
        layout=layout.name + f", with the classes of {layout.classes.source}" * bool(layout.classes.source),
        train=len(data.train),
        val=len(data.val),
        pictures=pictures,
        classes=data.classes,
        shares=shares,
        void=data.void,
        void_share=void_share,
    )


def open_segmentations(
    folder: AnyPath,
    classes: int | list[str] | AnyPath | None = None,
    void: int | None = None,
    progress: Progress = quietly,
    val_only: bool = False,
    bands: Sequence[int] = (),
    reading: Reading | None = None,
) -> Segmentations:
    """`classes` is their number, their names, or a file of names; by default the set's own. `reading` is a model's."""
    if isinstance(classes, int) and not 2 <= classes <= MOST_CLASSES:
        raise EcaffeError(f"--classes is {classes}. Give a number from 2 to {MOST_CLASSES}, or a file of names.")
    layout = layouts.find(Path(folder))
    void = layout.void if void is None else void
    data = Segmentations([] if val_only else layout.train, layout.val, [], void, notes=layout.notes)
    _name_classes(data, layout, classes)

    def read(pair: Pair) -> tuple[ranges.Range, Count]:
        values, labels = _read(pair, data.colours)
        if reading:
            reading(values[:1, :1], pair[0])
        found = ranges.range_of(values, pair[0], reading or Reading(tuple(bands)))
        return found, Count.of(labels, isinstance(pair[1], Path) and masks.is_jpeg(pair[1]))

    census, pictures = Census(), ranges.Ranges()
    faults: list[str] = []
    for items in (data.train, data.val):
        for (picture, mask), (found, count) in splits.survey(items, read, progress, faults):
            pictures.add(picture, found, items is data.train or val_only)
            census.add(str(mask), count, items is data.train)
    if not _settle_black_and_white(data, census):
        data.classes = data.classes or list(layout.likely_classes)
        _settle_labels(data, set(census.files), folder)
        faults += _label_faults(data, census)
    splits.refuse(faults, folder)
    data.reading = reading or pictures.reading(bands, folder)
    data.summary = _summary(data, layout, census, pictures.text(data.reading))
    if not val_only:
        _require_two_classes(data, data.summary, folder)
    return data
