"""What every data set needs before it is used: a val split apart from train, and each file checked."""

import hashlib
import zlib
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from ecaffe import files
from ecaffe.errors import EcaffeError, listing
from ecaffe.files import AnyPath, Progress, real
from ecaffe.runtime import pictures

Item = TypeVar("Item", bound=tuple[Any, ...])  # a picture's path, and what is known of it
Result = TypeVar("Result")

SPLIT_NAMES = (("train", "training"), ("val", "valid", "validation", "test", "testing"))
_VAL_SHARE = 5  # one picture in this many, for a set with no split of its own
_LISTED = 100


def settled(train: list[Item], val: list[Item], folder: Path, notes: list[str]) -> tuple[list[Item], list[Item]]:
    if not val:
        ranked = sorted(train, key=lambda item: zlib.crc32(item[0].name.encode(errors="replace")))
        held_out = set(ranked[: max(len(ranked) // _VAL_SHARE, 1)])
        train, val = ([item for item in train if (item in held_out) == side] for side in (False, True))
        notes.append(f"The set has no val split: holding out {len(val)} pictures, chosen by name.")
    trained = {real(item[0]) for item in train}
    if both := [item for item in val if real(item[0]) in trained]:
        val = [item for item in val if real(item[0]) not in trained]
        notes.append(f"{len(both)} pictures are in both train and val, such as {both[0][0].name}: left out of val.")
    if not val:
        raise EcaffeError(f"{folder}: no val picture is left that is not also in train. Make the two lists differ.")
    return train, val


def survey(
    items: Sequence[Item], read: Callable[[Item], Result], progress: Progress
) -> tuple[dict[Item, Result], list[str]]:
    """What `read` makes of each item, and the faults of those that it cannot read."""

    def attempt(item: Item) -> Result | EcaffeError:
        try:
            return read(item)
        except EcaffeError as error:
            return error

    found, faults = {}, []
    pool = ThreadPoolExecutor(4)
    try:
        for done, (item, result) in enumerate(zip(items, pool.map(attempt, items)), 1):
            if isinstance(result, EcaffeError):
                faults.append(str(result))
            else:
                found[item] = result
            progress("checking files", done, len(items))
    finally:
        pool.shutdown(cancel_futures=True)
    return found, faults


def refuse(faults: list[str], folder: AnyPath) -> None:
    if faults:
        raise EcaffeError(f"{folder}: {len(faults)} files cannot be used:\n  " + listing(faults, "\n  ", _LISTED))


def require_pictures(items: Sequence[Item], folder: AnyPath, progress: Progress) -> None:
    refuse(survey(items, lambda item: pictures.open_image(item[0]).size, progress)[1], folder)


def content_digest(items: Sequence[Item]) -> str:
    """Of the items' files and labels, in their order, wherever they lie and whatever they are named."""
    total = hashlib.sha256()
    for part in (part for item in items for part in item):
        total.update(files.content_digest(part) if isinstance(part, Path) else repr(part).encode(errors="replace"))
    return total.hexdigest()[:16]
