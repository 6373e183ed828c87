"""Predicts for each of some images, and goes on past those that cannot be read."""

import json
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image

from ecaffe import files, images
from ecaffe.arrays import ImageArray
from ecaffe.datasets import accounts, lists, tables
from ecaffe.errors import EcaffeError, listing
from ecaffe.files import AnyPath, Progress
from ecaffe.images import decoding
from ecaffe.images.reading import PixelScale, as_array
from ecaffe.tasks.task import Row

Images = AnyPath | ImageArray | Image.Image | Sequence[AnyPath | ImageArray | Image.Image]
_ON_THE_MAP = ".mask.tif"


@dataclass
class Predictions:
    """A row for each image: its `file`, and what the task says of it."""

    rows: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    failed: list[str] = field(default_factory=list)  # for each image that has no row, why

    def csv(self) -> str:
        return tables.csv_text(list(self.rows[0]), (list(row.values()) for row in self.rows))


def _named(images: Images, notes: list[str]) -> list[tuple[Any, Path]]:
    """Each array, page or frame, with the name that its files get."""
    given = [images] if isinstance(images, str) or not isinstance(images, Sequence) else images
    named: list[tuple[Any, Path]] = []
    for index, image in enumerate(given):
        if isinstance(image, np.ndarray | Image.Image):
            named.append((as_array(image), Path(str(index))))
            continue
        found = lists.named_images([image])
        named += [(page, name.with_name(page.name)) for path, name in found.items() for page in decoding.frames(path)]
        if os.path.isdir(image):
            notes += accounts.unused_files(Path(image), found, other_reason="they are no images")
    if not named:
        raise EcaffeError("No image was given. Give image files, folders of them, or arrays.")
    return named


def _place_on_the_map(source: object, mask: str, target: Path) -> bool:
    """Writes the mask again as a GeoTIFF, if its image is one."""
    tags = decoding.georeference(source)
    if tags:
        labels = np.asarray(decoding.open_image(mask))
        with files.replacing(f"{target}{_ON_THE_MAP}") as partial:
            tifffile.imwrite(partial, labels, compression="zlib", extratags=tags, metadata=None)
    return bool(tags)


def for_each(
    given: Images,
    out: AnyPath | None,
    endings: Sequence[str],
    table: str,
    describe: Callable[[ImageArray, Path | None], Row],
    pixel_scale: PixelScale,
    progress: Progress,
) -> Predictions:
    """An image's own files in `out` have its name with the `endings`; the rows go to `table`.csv and .json."""
    result, placed = Predictions(), 0
    named = _named(given, result.notes)
    targets = [Path(out, name.with_suffix("")) if out else None for _, name in named]
    paths = [decoding.file_of(source) for source, _ in named if not isinstance(source, np.ndarray)]
    written = (f"{target}{ending}" for target in targets if target for ending in (*endings, _ON_THE_MAP))
    files.refuse_overwriting(written, paths)
    for number, ((source, name), target) in enumerate(zip(named, targets), 1):
        try:
            image = images.given(source, pixel_scale)
        except EcaffeError as error:
            result.failed.append(str(error))
            continue
        row = describe(image, target)
        result.rows.append({"file": str(name if isinstance(source, np.ndarray) else source), **row})
        if target and "mask" in row:
            placed += _place_on_the_map(source, str(row["mask"]), target)
        progress("predicting", number, len(named))
    if not result.rows:
        raise EcaffeError(listing(result.failed, "\n"))
    if placed:
        result.notes.append(f"The masks of {placed:,} GeoTIFFs keep their place on the map, as NAME{_ON_THE_MAP}.")
    if result.failed:
        result.notes.append(f"{len(result.failed):,} of {len(named):,} images could not be read, and have no row.")
    if out:
        tables.write(Path(out, f"{table}.csv"), result.csv())
        files.write(Path(out, f"{table}.json"), json.dumps(result.rows, indent=1, default=str) + "\n")
    return result
