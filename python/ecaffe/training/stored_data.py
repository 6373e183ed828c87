"""data.json: what a run read of its data set, so that it never depends on reading the set the same way again.

It has the splits, the classes, and what the masks' values stand for. While the set's files are as they were, the run
takes all that from here.
"""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ecaffe import files, json_files
from ecaffe.datasets import splits, stored_items
from ecaffe.datasets.data_set import DataSet
from ecaffe.datasets.summary import DataSummary
from ecaffe.files import Progress
from ecaffe.images.reading import PixelScale
from ecaffe.records import Record
from ecaffe.tasks.task import Restored, SomeTask, Source
from ecaffe.training.run import Run


@dataclass
class StoredSplit:
    rows: list[list[Any]]  # its items; paths are from the set's folder
    annotations: list[str]  # the files that its drawn masks were made from
    checksum: str  # of all those files, and of the names beside them
    digest: str  # of the images and labels alone


@dataclass
class StoredData:
    task: str
    flags: dict[str, str]  # a digest of each flag that said how to read the set
    splits: dict[str, StoredSplit]
    image_digests: list[str]  # of the training images, by which `evaluate` knows them in any set
    lists: list[str]  # the further files that were read, such as train.txt and classes.txt
    labels: Record  # the task's own account of them
    pixel_scale: Record
    summary: DataSummary


def _flags(source: Source) -> dict[str, str]:
    flags: Record = {"void": source.void, "classes": source.classes, **source.choices.record()}
    flags |= {"aligned": source.aligned or None, "mtcnn": source.mtcnn, "bands": list(source.bands) or None}
    flags["pictures"] = source.pixel_scale and source.pixel_scale.record()
    if isinstance(source.classes, str | os.PathLike):
        flags["classes"] = files.read_bytes(source.classes, "a file of classes", 2**28).hex()
    return {name: files.digest(json.dumps(value, default=str)) for name, value in flags.items() if value is not None}


def _checksum(folder: Path, split: StoredSplit, lists: Sequence[str], run: Run) -> str:
    names = [*stored_items.file_names(split.rows), *split.annotations, *lists]
    return stored_items.checksum(folder, names, ignored=run.folder)


def describe(task: SomeTask, source: Source, data: DataSet, run: Run) -> StoredData:
    """Describe a data set that has just been read."""
    folder = Path(source.folder)
    lists = sorted({os.path.relpath(path, folder) for path in data.lists})
    stored_splits = {}
    for name, items in (("train", data.train), ("val", data.val)):
        rows, annotations = stored_items.encode(items, folder, name)
        split = StoredSplit(rows, annotations, checksum="", digest=splits.content_digest(items))
        stored_splits[name] = replace(split, checksum=_checksum(folder, split, lists, run))
    notes = [note.replace(f"{folder}{os.sep}", "") for note in data.notes]
    return StoredData(
        task=task.name,
        flags=_flags(source),
        splits=stored_splits,
        image_digests=[splits.image_digest(item[0]) for item in data.train],
        lists=lists,
        labels=task.stored_labels(data),
        pixel_scale=data.pixel_scale.record(),
        summary=replace(data.summary, contact_sheet=None, notes=notes),
    )


def _text(stored: StoredData) -> str:
    return json.dumps(vars(stored), default=lambda part: asdict(part) if isinstance(part, DataSummary) else vars(part))


def is_in(run: Run, stored: StoredData) -> bool:
    """Return whether the run holds just this description, whole."""
    return has_data(run) and run.data.read_text() == _text(stored)


def write(run: Run, stored: StoredData, data: DataSet, progress: Progress, copy_from: Run | None) -> None:
    """Write data.json, and masks.npz if any mask is drawn. `copy_from` is a run that has those masks already."""
    written = [run.data]
    if any(stored_items.has_drawn_masks(split.rows) for split in stored.splits.values()):
        written.append(run.masks)
        if copy_from and copy_from.masks.exists():
            files.copy(copy_from.masks, run.masks)
        else:
            stored_items.write_masks(run.masks, data, progress)
    files.write(run.data, _text(stored))
    run.forget(run.written("data"))
    run.record_checksums(written, "data", 0)


def has_data(run: Run) -> bool:
    written = run.written("data") if run.record_file.exists() else {}
    return bool(written) and not run.damaged(written)


def read(run: Run) -> StoredData | None:
    """Return what the run has stored, or None if that is missing or damaged."""
    if not has_data(run):
        return None
    return json_files.read(run.data, StoredData, "a run's data.json", "Delete it.", limit=2**34)


def restore(run: Run, stored: StoredData, task: SomeTask, source: Source, predictor: object = None) -> DataSet | None:
    """Return the data set as the run read it, or None if `source` is another set, or has changed.

    With a `predictor`, it has just the split to score, and `source` may leave out flags that the run was given.
    """
    folder = Path(source.folder)
    flags = _flags(source)
    flags_agree = flags.items() <= stored.flags.items() if predictor else flags == stored.flags
    names = {"val": source.choices.split} if predictor else {"train": "train", "val": "val"}
    if stored.task != task.name or not flags_agree or "test" in names.values():
        return None

    items: dict[str, list[Any]] = {"train": []}
    for role, name in names.items():
        split = stored.splits[name]
        if _checksum(folder, split, stored.lists, run) != split.checksum or (predictor and not split.rows):
            return None
        items[role] = stored_items.decode(split.rows, folder, run.masks)
    restored = Restored(
        train=items["train"],
        val=items["val"],
        lists=[folder / name for name in stored.lists],
        labels=stored.labels,
        pixel_scale=PixelScale.parse(stored.pixel_scale, str(run.data)),
        summary=replace(stored.summary, notes=[]),
        notes=list(stored.summary.notes),
    )
    return task.restore(restored, source, predictor)  # type: ignore[no-any-return]
