"""A split's items as JSON, with their paths from the set's folder, and a check that their files are unchanged.

A mask that was drawn from polygons, or put together from several files, is kept as its pixels in an .npz file.
"""

import hashlib
import os
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ecaffe import files
from ecaffe.datasets import lists, splits
from ecaffe.datasets.data_set import DataSet, Item
from ecaffe.datasets.labelled_pixels import read_pair
from ecaffe.datasets.layouts.layout import Drawn
from ecaffe.datasets.masks import Labels
from ecaffe.files import Progress
from ecaffe.geometry import Size
from ecaffe.images.sources import Embedded, Page

Row = list[Any]

_LABEL_SUFFIXES = (".csv", ".json", ".mat", ".tsv", ".txt", ".xml", ".yaml", ".yml")


@dataclass(frozen=True, eq=False)
class _StoredMask(Drawn):
    archive: zipfile.ZipFile  # threads may read from it at once
    name: str

    def __str__(self) -> str:
        return f"{self.archive.filename}, {self.name}"

    def labels(self, sizes: Sequence[Size]) -> Labels:
        with self.archive.open(f"{self.name}.npy") as file:
            return np.asarray(np.lib.format.read_array(file))

    def content(self) -> bytes:
        return self.labels(()).tobytes()

    def files(self) -> list[Path]:
        return []


def _mask_name(split: str, index: int) -> str:
    return f"{split}-{index}"


def encode(items: Sequence[Item], folder: Path, split: str) -> tuple[list[Row], list[str]]:
    """Return a row for each item, and the files that the drawn masks were made from."""
    annotations: set[Path] = set()

    def encoded(part: Any, index: int) -> Any:
        if isinstance(part, Path):
            return os.path.relpath(part, folder)
        if isinstance(part, Page):
            return {"file": os.path.relpath(part.path, folder), "page": part.index}
        if isinstance(part, Embedded):
            return {"file": os.path.relpath(part.path, folder), "embedded": True}
        if isinstance(part, Drawn):
            annotations.update(part.files())
            return {"mask": _mask_name(split, index)}
        return part  # a class or an age

    rows = [[encoded(part, index) for part in item] for index, item in enumerate(items)]
    return rows, sorted(os.path.relpath(path, folder) for path in annotations)


def has_drawn_masks(rows: Iterable[Row]) -> bool:
    return any(isinstance(part, dict) and "mask" in part for row in rows for part in row)


def decode(rows: Sequence[Row], folder: Path, masks_file: Path) -> list[Item]:
    archive = zipfile.ZipFile(masks_file) if has_drawn_masks(rows) else None

    def decoded(part: Any) -> Any:
        if isinstance(part, str):
            return folder / part
        if not isinstance(part, dict):
            return part
        if archive and "mask" in part:
            return _StoredMask(archive, part["mask"])
        return Page(folder / part["file"], part["page"]) if "page" in part else Embedded(folder / part["file"])

    return [tuple(map(decoded, row)) for row in rows]


def file_names(rows: Iterable[Row]) -> Iterator[str]:
    for part in (part for row in rows for part in row):
        if isinstance(part, str):
            yield part
        elif isinstance(part, dict) and "file" in part:
            yield part["file"]


def write_masks(path: Path, data: DataSet, progress: Progress) -> None:
    """Write the pixels of every drawn mask, under the names that `encode` gives them."""
    drawn = [
        (_mask_name(split, index), item)
        for split, items in (("train", data.train), ("val", data.val))
        for index, item in enumerate(items)
        if isinstance(item[1], Drawn)
    ]

    def draw(named: tuple[str, Any]) -> Labels:
        labels = read_pair(named[1], {})[1].labels
        return labels.astype(np.result_type(np.min_scalar_type(labels.min()), np.min_scalar_type(labels.max())))

    faults: list[str] = []
    masks = splits.survey(drawn, draw, lambda _, done, total: progress("storing masks", done, total), faults)
    with files.replacing(path) as partial, zipfile.ZipFile(partial, "w", zipfile.ZIP_DEFLATED) as archive:
        for (name, _), labels in masks:
            with archive.open(f"{name}.npy", "w") as file:
                np.lib.format.write_array(file, labels)
        splits.refuse(faults, path.parent)


def _could_be_data(entry: os.DirEntry[str], ignored: Path) -> bool:
    if entry.name.startswith("."):
        return False
    if entry.is_dir():
        return not ignored.is_relative_to(files.real(entry.path))
    return lists.is_image_name(entry.name) or entry.name.lower().endswith(_LABEL_SUFFIXES)


def checksum(folder: Path, names: Iterable[str], ignored: Path) -> str:
    """Return a digest that changes with the named files, and when images, labels or folders appear beside them.

    `ignored` is a folder that may appear, such as a run's own. A file that cannot be read gives an empty digest.
    """
    names = sorted(set(names))
    directories = {directory for name in names for directory in Path(name).parents if ".." not in directory.parts}
    ignored = files.real(ignored)
    total = hashlib.sha256()
    try:
        for name in names:
            total.update(files.content_digest(folder / name))
        for directory in sorted(directories):
            with os.scandir(folder / directory) as entries:
                listed = sorted(entry.name for entry in entries if _could_be_data(entry, ignored))
            total.update(os.fsencode("/".join(listed)))
    except OSError:
        return ""
    return total.hexdigest()[:16]
