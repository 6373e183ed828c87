"""The verb that describes a data set."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ecaffe import files, images
from ecaffe.api.arguments import Bands, band_numbers
from ecaffe.api.choosing import task_named
from ecaffe.datasets import label_lists, layouts, lists
from ecaffe.datasets.data_set import DataSet
from ecaffe.datasets.layouts import NoDataSet
from ecaffe.datasets.layouts.layout import Choices
from ecaffe.datasets.splits import SPLIT_NAMES
from ecaffe.datasets.summary import DataSummary
from ecaffe.errors import EcaffeError, verb
from ecaffe.files import AnyPath, Progress, quietly
from ecaffe.images import panels
from ecaffe.tasks.task import SomeTask, Source

_ON_SHEET = 12


def draw_contact_sheet(task: SomeTask, data: DataSet, path: AnyPath) -> None:
    """Images from all over the training set, each with its truth as it was read."""
    items = data.train or data.val
    examples = []
    for index in np.unique(np.linspace(0, len(items) - 1, _ON_SHEET).astype(int)):
        image, truth = data.load(items[index])
        caption, parts = task.example(image, truth, {}, data)
        small = {
            title: images.resized(part, (160, max(160 * part.shape[1] // len(part), 1))) if len(part) > 640 else part
            for title, part in parts.items()
        }
        examples.append((caption.removeprefix("truth: ") or files.printable(items[index][0].name), small))
    images.write(path, panels.contact_sheet(examples), quickly=True)
    data.summary.contact_sheet = Path(path)


def layout_choices(
    task: str, layout: str | None, picture_folder: AnyPath | None, mask_folder: AnyPath | None, mask_ending: str | None
) -> Choices:
    images, masks = (None if folder is None else str(folder) for folder in (picture_folder, mask_folder))
    choices = Choices(layout=layout, picture_folder=images, mask_folder=masks, mask_ending=mask_ending)
    task_named(task, **choices.record())
    return choices


def _task_of(folder: AnyPath) -> str:
    if label_lists.find(Path(folder)):
        return "classify"
    with suppress(NoDataSet):
        layouts.find(Path(folder))
        return "segment"
    tables = (f"{name}{ending}" for name in SPLIT_NAMES[0] for ending in (".csv", "_gt.csv", ".tsv"))
    return "age" if lists.child(Path(folder), *tables) else "classify"


@verb
def inspect_data(
    data: AnyPath,
    *,
    task: str | None = None,
    plot: AnyPath | None = None,
    classes: int | AnyPath | None = None,
    void: int | None = None,
    bands: Bands = (),
    layout: str | None = None,
    picture_folder: AnyPath | None = None,
    mask_folder: AnyPath | None = None,
    mask_ending: str | None = None,
    progress: Progress = quietly,
) -> DataSummary:
    """Read and check a data set as `train` would, and train nothing."""
    if plot and Path(plot).suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise EcaffeError(f"{plot}: cannot tell the format. End the name in .png or .jpg.")
    choices = layout_choices(task or "segment", layout, picture_folder, mask_folder, mask_ending)
    task = task or ("segment" if choices.record() else None)
    chosen = task_named(task or _task_of(data), classes=classes, void=void)
    try:
        found = chosen.open(
            Source(data, classes, void, aligned=True, bands=band_numbers(bands), choices=choices), progress
        )
    except NoDataSet:
        if not task:
            layouts.find(Path(data))  # its message names most layouts
        raise
    if plot:
        files.refuse_overwriting(
            [plot], [part for item in found.train + found.val for part in item if isinstance(part, Path)]
        )
        draw_contact_sheet(chosen, found, plot)
    summary: DataSummary = replace(found.summary, notes=found.notes)
    return summary
