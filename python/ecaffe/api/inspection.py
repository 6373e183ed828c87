"""The verbs that describe a net, and a data set."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ecaffe import files
from ecaffe.api.arguments import Bands, band_numbers, checked_size, stated_size
from ecaffe.datasets import label_lists, layouts, lists
from ecaffe.datasets.layouts import NoDataSet
from ecaffe.datasets.layouts.layout import Choices
from ecaffe.datasets.splits import SPLIT_NAMES
from ecaffe.datasets.summary import DataSummary
from ecaffe.errors import EcaffeError, verb
from ecaffe.files import AnyPath, Progress, quietly
from ecaffe.graph import densify as densifier
from ecaffe.graph import graph, prototxt
from ecaffe.graph.geometry import Blob, Size
from ecaffe.runtime import panels, pictures
from ecaffe.tasks.registry import task_named
from ecaffe.tasks.task import Source, Task
from ecaffe.training.sampling import Data

_ON_SHEET = 12


@dataclass
class LayerFacts:
    """Pairs are for rows and columns; they are empty where a layer's top is no map of the picture."""

    name: str
    type: str
    shape: list[int] | None
    stride: list[float]  # pixels from one cell to the next
    est: list[int]
    receptive_field: list[int]
    gflop: float
    bytes: int  # of its weights and of the blobs that it adds


@dataclass
class Inspection:
    size: Size
    layers: list[LayerFacts]
    notes: list[str]


def _plot(net: prototxt.NetFile, placed: graph.Graph, dense: AnyPath | None, out: AnyPath) -> list[str]:
    from ecaffe.interop import drawing  # Matplotlib is slow to load

    nets, notes = {Path(net.source).name: placed.nodes}, []
    if dense:
        nets[f"dense: {Path(dense).name}"] = graph.resolve(prototxt.read(dense), placed.size).nodes
    elif not any(node.type in ("EConv", "EPool") for node in placed.nodes):
        try:
            made = densifier.densify(net, densifier.Plan(output_stride=8, size=placed.size))[0]
            nets["dense, at output stride 8"] = graph.resolve(made, placed.size).nodes
        except EcaffeError as error:
            notes.append(f"The net is drawn alone: {error}")
    drawing.plot(nets, out)
    return notes


@verb
def inspect(
    net: AnyPath, *, size: Size | None = None, plot: AnyPath | None = None, dense: AnyPath | None = None
) -> Inspection:
    """Each layer's shape, stride, eST, receptive field, arithmetic and memory.

    `plot` (.png, .svg or .pdf) gets a drawing of the net beside `dense`, or else beside its dense form.
    """
    if dense and not plot:
        raise EcaffeError("--dense names the net to draw beside this one. Add --plot FILE.")
    files.refuse_overwriting([plot], [net, dense])
    described = prototxt.read(net)
    size = checked_size(size)
    placed = graph.resolve(described, size or stated_size(described))
    notes = placed.notes
    if not (size or stated_size(described) or placed.variant.declared_size):
        notes.append("The net states no input size; this is for {}x{}. Use --size for another.".format(*placed.size))
    if plot:
        notes += _plot(described, placed, dense, plot)
    layers = []
    for node in placed.nodes:
        top = node.tops[0] if node.tops else Blob("")
        added = [
            *(node.weights or ()),
            *(blob.dims for blob in node.tops if blob.version == 0 and blob.shape),
        ]
        layers.append(
            LayerFacts(
                node.name,
                node.type,
                None if top.shape is None else list(top.shape),
                [float(axis.step) for axis in top.axes],
                [window.est for window in node.windows],
                [max(axis.receptive_field, side * axis.everywhere) for axis, side in zip(top.axes, placed.size)],
                node.flop / 1e9,
                4 * sum(map(math.prod, added)),
            )
        )
    return Inspection(placed.size, layers, notes)


def draw_contact_sheet(task: Task, data: Data, path: AnyPath) -> None:
    """Pictures from all over the training set, each with its truth as it was read."""
    items = data.train or data.val
    examples = []
    for index in np.unique(np.linspace(0, len(items) - 1, _ON_SHEET).astype(int)):
        picture, truth = data.load(items[index])
        caption, parts = task.example(picture, truth, {}, data)
        small = {
            title: pictures.resized(part, (160, max(160 * part.shape[1] // len(part), 1))) if len(part) > 640 else part
            for title, part in parts.items()
        }
        examples.append((caption.removeprefix("truth: ") or files.printable(items[index][0].name), small))
    pictures.write(path, panels.contact_sheet(examples))
    data.summary.contact_sheet = Path(path)


def layout_choices(
    task: str, layout: str | None, picture_folder: AnyPath | None, mask_folder: AnyPath | None, mask_ending: str | None
) -> Choices:
    pictures, masks = (None if folder is None else str(folder) for folder in (picture_folder, mask_folder))
    choices = Choices(layout=layout, picture_folder=pictures, mask_folder=masks, mask_ending=mask_ending)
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
