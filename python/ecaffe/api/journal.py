"""What `predict` has finished in a folder, so that it goes on where it stopped."""

import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ecaffe import files
from ecaffe.arrays import ImageArray
from ecaffe.tasks.task import Row

_NAME = ".ecaffe-predicted"


class Journal:
    """`recipe` stands for the model and the options. An image's files have its name with the `endings`."""

    def __init__(self, folder: Path, recipe: str, endings: Sequence[str]) -> None:
        self._path = folder / _NAME
        self._recipe = recipe
        self._endings = endings
        self._rows: dict[str, Row] = {}
        for line in self._path.read_bytes().splitlines() if self._path.is_file() else ():
            with suppress(ValueError, TypeError):  # a line that a stop has cut short
                key, row = json.loads(line)
                self._rows[key] = row

    def _key(self, image: ImageArray, source: Path | None, target: Path) -> str:
        """It changes with the image, with its file's tags, and with each file that was written for it."""
        total = hashlib.sha256(f"{self._recipe} {image.shape} {target}".encode(errors="replace"))
        total.update(image.tobytes())
        total.update(str(source and source.stat().st_mtime_ns).encode())
        for path in filter(os.path.isfile, (f"{target}{ending}" for ending in self._endings)):
            total.update(files.content_digest(Path(path)))
        return total.hexdigest()[:24]

    def row_of(self, image: ImageArray, source: Path | None, target: Path) -> Row | None:
        return self._rows.get(self._key(image, source, target)) if self._rows else None

    def add(self, image: ImageArray, source: Path | None, target: Path, row: Row) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("a") as file:
            file.write(f"\n{json.dumps([self._key(image, source, target), row])}")
