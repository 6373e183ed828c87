"""A table of predictions with a row for each image, and the files that go with it."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ecaffe import files, outputs
from ecaffe.api.each_image import Images, NamedImage, each_image, find_images
from ecaffe.api.journal import Journal
from ecaffe.arrays import ImageArray
from ecaffe.datasets import tables
from ecaffe.errors import EcaffeError, listing
from ecaffe.files import AnyPath, Progress
from ecaffe.images.reading import PixelScale
from ecaffe.tasks.task import Row


@dataclass
class Predictions:
    """A row for each image: its `file`, and what the task says of it."""

    rows: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)  # for each image that has no row, why

    def csv(self) -> str:
        columns = list(dict.fromkeys(column for row in self.rows for column in row))
        return tables.csv_text(columns, ([row.get(column, "") for column in columns] for row in self.rows))


def predict_each(
    given: Images,
    out: AnyPath | None,
    endings: Sequence[str],
    table: str,
    describe: Callable[[ImageArray, Any, Path | None], Row],
    pixel_scale: PixelScale,
    progress: Progress,
    recipe: str | None = None,
) -> Predictions:
    """An image's own files in `out` have its name with the `endings`; the rows go to `table`.csv and .json.

    With a `recipe`, which stands for the model and its options, images that `out` has already are not done again.
    """
    notes: list[str] = []
    found = find_images(given, notes)
    if out:
        written = (f"{named.target(out)}{ending}" for named in found for ending in endings)
        table_files = [Path(out, f"{table}.csv"), Path(out, f"{table}.json")]
        outputs.require_free([*written, *table_files], [named.file for named in found])

    journal = Journal(Path(out), recipe, endings) if out and recipe else None
    done = []

    def predict(named: NamedImage, image: ImageArray) -> Row:
        target = named.target(out) if out else None
        if not (journal and target):
            return {"file": str(named), **describe(image, named.source, target)}
        row = journal.row_of(image, named.file, target)
        if row:
            done.append(named)
        else:
            row = {"file": str(named), **describe(image, named.source, target)}
            journal.add(image, named.file, target, row)
        return row | {"file": str(named)}

    rows, failed = each_image(found, pixel_scale, predict, partial(progress, "predicting"))
    if not rows:
        raise EcaffeError(listing(failed, "\n"))
    if done:
        notes.append(f"{len(done):,} of {len(found):,} images were done already, with this model and these options.")
    if failed:
        notes.append(f"{len(failed):,} of {len(found):,} images could not be read, and have no row.")
    if out:
        all_rows = [*journal.rows_of_other_masks(rows), *rows] if journal and "mask" in rows[0] else rows
        tables.write(Path(out, f"{table}.csv"), Predictions(all_rows).csv())
        files.write(Path(out, f"{table}.json"), json.dumps(all_rows, indent=1, default=str) + "\n")
    return Predictions(rows, notes, failed)
