"""What `predict` has finished in a folder, so that it goes on where it stopped, and its table stays whole."""

import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from ecaffe import files
from ecaffe.arrays import ImageArray
from ecaffe.tasks.task import Row

_NAME = ".ecaffe-predicted"


@dataclass
class _Entry:
    name: str  # of the image's outputs, from the folder and without their endings
    key: str
    folder: str  # as the command that made the row had spelled it
    row: Row


class Journal:
    """`recipe` stands for the model and the options. An image's files have its name with the `endings`."""

    def __init__(self, folder: Path, recipe: str, endings: Sequence[str]) -> None:
        self._folder = folder
        self._path = folder / _NAME
        self._recipe = recipe
        self._endings = endings
        self._entries: dict[str, _Entry] = {}
        for line in self._path.read_bytes().splitlines() if self._path.is_file() else ():
            with suppress(ValueError, TypeError):  # a line that a stop has cut short
                entry = _Entry(**json.loads(line))
                self._entries[entry.name] = entry

    def _name(self, target: Path) -> str:
        return os.path.relpath(target, self._folder)

    def _key(self, image: ImageArray, source: Path | None, target: Path) -> str:
        """It changes with the image, with its file's tags, and with each file that was written for it."""
        total = hashlib.sha256(f"{self._recipe} {image.shape}".encode())
        total.update(image.tobytes())
        total.update(str(source and source.stat().st_mtime_ns).encode())
        for path in filter(os.path.isfile, (f"{target}{ending}" for ending in self._endings)):
            total.update(files.content_digest(Path(path)))
        return total.hexdigest()[:24]

    def _row(self, entry: _Entry) -> Row:
        """Return the entry's row, with the paths of its outputs as they are from here."""
        moved = {
            f"{Path(entry.folder, entry.name)}{ending}": f"{self._folder / entry.name}{ending}"
            for ending in self._endings
        }
        return {column: moved.get(str(value), value) for column, value in entry.row.items()}

    def row_of(self, image: ImageArray, source: Path | None, target: Path) -> Row | None:
        entry = self._entries.get(self._name(target))
        return self._row(entry) if entry and entry.key == self._key(image, source, target) else None

    def rows_of_other_masks(self, rows: Sequence[Row]) -> list[Row]:
        """Return the rows of earlier commands whose masks are still in the folder, and are not among `rows`."""
        masks = {row.get("mask") for row in rows}
        earlier = map(self._row, self._entries.values())
        return [row for row in earlier if row.get("mask") not in masks and os.path.isfile(str(row.get("mask", "")))]

    def add(self, image: ImageArray, source: Path | None, target: Path, row: Row) -> None:
        entry = _Entry(self._name(target), self._key(image, source, target), str(self._folder), row)
        self._folder.mkdir(parents=True, exist_ok=True)
        with self._path.open("a") as file:
            file.write(f"\n{json.dumps(asdict(entry))}")
