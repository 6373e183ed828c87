"""The verb that describes a data set."""

import itertools
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ecaffe import files, images, outputs
from ecaffe.api.arguments import label_flags, layout_flags, source_of
from ecaffe.api.choosing import task_named
from ecaffe.api.configs.applying import InspectDataConfig
from ecaffe.api.verbs import verb
from ecaffe.datasets import label_lists, layouts, lists, splits
from ecaffe.datasets.data_set import DataSet
from ecaffe.datasets.layouts import NoDataSet
from ecaffe.datasets.splits import SPLIT_NAMES
from ecaffe.datasets.summary import DataSummary
from ecaffe.files import AnyPath
from ecaffe.images import panels
from ecaffe.tasks.task import SomeTask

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


def default_plot(data: AnyPath) -> Path:
    """Choose a name for the contact sheet that replaces no file, and that is not read as an image of the set."""
    if files.real(".").is_relative_to(files.real(data)):
        return Path(tempfile.mkdtemp(prefix="ecaffe-"), "data.png")
    names = itertools.chain(["data.png"], (f"data-{number}.png" for number in itertools.count(2)))
    with outputs.of_command(InspectDataConfig.command):
        return Path(next(filter(outputs.may_replace, names)))


def _task_of(folder: AnyPath) -> str:
    if label_lists.find(Path(folder)):
        return "classify"
    with suppress(NoDataSet):
        layouts.find(Path(folder))
        return "segment"
    tables = (f"{name}{ending}" for name in SPLIT_NAMES[0] for ending in (".csv", "_gt.csv", ".tsv"))
    return "age" if lists.child(Path(folder), *tables) else "classify"


@verb(InspectDataConfig)
def inspect_data(config: InspectDataConfig) -> DataSummary:
    """Read and check a data set as `train` would, and train nothing.

    Example:
        print(ecaffe.inspect_data("roads").text())
    """
    outputs.require_free([config.plot])
    named = config.task or ("segment" if layout_flags(config) else None)
    task = task_named(named or _task_of(config.data), **label_flags(config), **layout_flags(config))
    try:
        source = replace(source_of(config.data, config), aligned=True)
        rule = splits.SplitRule(splits.unless_alone)
        data = task.open(replace(source, choices=replace(source.choices, rule=rule)), config.progress)
    except NoDataSet:
        if not named:
            layouts.find(Path(config.data))  # its message names most layouts
        raise
    if config.plot:
        draw_contact_sheet(task, data, config.plot)
    summary: DataSummary = replace(data.summary, notes=data.notes)
    return summary
