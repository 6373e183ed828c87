"""A segmentation set with its classes, checked file by file before anything is trained on it."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from ecaffe.datasets import labelling, layouts, masks, ranges, splits
from ecaffe.datasets.census import Census, Count
from ecaffe.datasets.classes import MOST_CLASSES
from ecaffe.datasets.labelled_pixels import Segmentations, read_pair
from ecaffe.datasets.layouts.layout import Choices, Layout, Pair
from ecaffe.datasets.summary import DataSummary
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath, Progress, quietly
from ecaffe.images.reading import PixelScale

_MOSTLY_VOID = 90  # percent


def _require_two_classes(data: Segmentations, summary: DataSummary, folder: AnyPath) -> None:
    present = [name for name, share in zip(data.classes, summary.shares) if share]
    if len(present) > 1:
        return
    if summary.void_share and data.void is not None:
        cause = f"Label {data.void} is taken as void; if it is a class, give another --void, or --classes 2."
    else:
        cause = "Were the masks exported empty, or scaled to 0 and 1 and then rounded down?"
    found = f"only one class, '{present[0]}', appears" if present else "no class appears"
    raise EcaffeError(f"{folder}: {found} in the training masks, so there is nothing to learn. {cause}")


def _summary(data: Segmentations, layout: Layout, census: Census, images: str, is_given: bool) -> DataSummary:
    """`is_given` says whether the user has chosen the void label."""
    counts = {masks.UNLABELLED: census.unlabelled[bool(census.train)], **(census.train or census.both)}
    pixels = np.bincount(data.labelled(np.array(list(counts))) + 1, list(counts.values()), len(data.classes) + 1)
    void_share, *shares = (100 * pixels / pixels.sum()).tolist()
    void_name = data.classes[data.void] if data.void is not None and 0 <= data.void < len(data.classes) else ""
    is_meant = void_name.lower().startswith("unlabel") or (is_given and census.blank_of_scribbles() == data.void)
    if void_share > _MOSTLY_VOID and data.void is not None and not is_meant:
        data.notes.append(
            f"{void_share:.1f}% of the pixels are void (label {data.void}). If that is a class, give another --void."
        )
    class_file = layout.classes.source
    return DataSummary(
        layout=f"{layout.name}, with the classes of {class_file}" if class_file else layout.name,
        train=len(data.train),
        val=len(data.val),
        pictures=images,
        classes=data.classes,
        shares=shares,
        void=data.void,
        void_share=void_share,
        val_is_chosen=layout.val_is_chosen,
    )


def _survey(
    data: Segmentations, asked: PixelScale, is_a_models: bool, may_move: bool, progress: Progress, faults: list[str]
) -> tuple[Census, ranges.Ranges]:
    """Read every pair. With `may_move`, a val image that has a label that no training image has goes to train."""

    def read(pair: Pair) -> tuple[ranges.Range, Count, str]:
        values, mask, turn = read_pair(pair, data.colours)
        return ranges.range_of(values, pair[0], asked, is_a_models), Count.of(mask), turn

    census = Census()
    images = ranges.Ranges()
    turns: dict[str, list[object]] = {}
    for is_val, items in ((False, list(data.train)), (True, list(data.val))):
        for pair, (found, count, turn) in splits.survey(items, read, progress, faults):
            image, mask = pair
            trains = not is_val
            if is_val and may_move and len(data.val) > 1 and not count.pixels.keys() <= census.train.keys():
                data.val.remove(pair)
                data.train.append(pair)
                trains = True
            images.add(image, found, trains or not data.train)
            census.add(str(mask), count, trains)
            if trains:
                data.values_in[image] = tuple(count.pixels)
            if turn:
                turns.setdefault(turn, []).append(image)
    notes = [f"{len(some):,} images that EXIF turns, such as {some[0]}, {how}." for how, some in turns.items()]
    data.notes += [note for note in notes if note not in data.notes]
    return census, images


def open_segmentations(
    folder: AnyPath,
    classes: int | list[str] | AnyPath | None = None,
    void: int | None = None,
    progress: Progress = quietly,
    val_only: bool = False,
    bands: Sequence[int] = (),
    pixel_scale: PixelScale | None = None,
    choices: Choices = Choices(),  # noqa: B008  it is frozen
    model_void: int | None = None,
) -> Segmentations:
    """`classes` is their number, their names, or a file of names; by default the set's own."""
    if isinstance(classes, int) and not 2 <= classes <= MOST_CLASSES:
        raise EcaffeError(f"--classes is {classes}. Give a number from 2 to {MOST_CLASSES}, or a file of names.")
    layout = layouts.find(Path(folder), choices)
    if not val_only and not layout.train and layout.val_is_chosen:
        raise EcaffeError(f"{folder}: it has one labelled image, and one must be held out. Add more, or use --freeze.")
    if not val_only and not layout.train:
        raise EcaffeError(f"{folder}: it has no image to train on. {' '.join(layout.notes) or 'Add a train split.'}")
    own, wanted = labelling.own_and_wanted(layout, classes, model_void, is_a_models=val_only)
    data = Segmentations(
        train=[] if val_only else layout.train,
        val=layout.val,
        classes=[],
        void=layout.void if void is None and not choices.class_names else void,
        colours=own.colours,
        notes=layout.notes,
        choices=choices,
        lists=[*layout.read, *filter(None, [layout.classes.path])],
    )
    faults: list[str] = []
    may_move = layout.val_is_chosen and not val_only and choices.rule.choose_val in splits.IN_BLOCKS
    survey = partial(_survey, data, pixel_scale or PixelScale(tuple(bands)), bool(pixel_scale), may_move, progress)
    census, images = survey(faults)
    if census.palettes_differ() and not faults and not choices.class_names:
        own = labelling.by_colour(own, census, folder)
        data.colours = own.colours
        census, images = survey(faults)
    if census.both or not faults:
        faults += labelling.settle(data, census, layout, own, wanted, folder)
    splits.refuse(faults, folder)
    data.pixel_scale = pixel_scale or images.pixel_scale(bands, folder)
    data.summary = _summary(data, layout, census, images.text(data.pixel_scale), is_given=void is not None)
    if not val_only:
        _require_two_classes(data, data.summary, folder)
    data.notes += layout.account
    return data
