"""What every data set needs before it is used: a val split apart from train, and each file checked."""

import hashlib
import os
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from ecaffe import background, files
from ecaffe.errors import EcaffeError, listing
from ecaffe.files import AnyPath, Progress

Item = TypeVar("Item", bound=tuple[Any, ...])  # an image's path, and what is known of it
Result = TypeVar("Result")

SPLIT_NAMES = (("train", "training"), ("val", "valid", "validation", "test", "testing"))
EVERY_NAME = (*SPLIT_NAMES[0], *SPLIT_NAMES[1])
SPLITS = ("val", "test", "train")  # that can be scored
_TEST_NAMES = ("test", "testing")
_VAL_SHARE = 5  # one image in this many, for a set with no split of its own
_LISTED = 100
_READERS = 4
_AT_ONCE = 64


def _identity(image: Any) -> object:
    return os.path.realpath(image) if isinstance(image, Path) else image


def names_for(split: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """What tools call the training split, and the one that is read beside it."""
    return SPLIT_NAMES[0], _TEST_NAMES if split == "test" else SPLIT_NAMES[1]


def by_split(found: Mapping[str, list[Item]], split: str = "val") -> tuple[list[Item], list[Item]]:
    """Train and val, from lists by the names that tools give them. Lists of other names are for training."""
    named: dict[str, list[Item]] = {}
    for name, items in found.items():
        named.setdefault(name.lower(), []).extend(items)
    val = next((named[name] for name in names_for(split)[1] if name in named), [])
    return [item for name, items in named.items() if name not in SPLIT_NAMES[1] for item in items], val


def no_test_split(folder: AnyPath) -> EcaffeError:
    return EcaffeError(
        f"{folder}: it has no test split with labels. Add one as its val split is laid out, under the name 'test'; "
        "or leave out --split."
    )


def settled(
    train: list[Item], val: list[Item], folder: Path, notes: list[str], split: str = "val"
) -> tuple[list[Item], list[Item]]:
    """The images to train on, and those to score."""
    if split == "train":
        train = settled(train, val, folder, notes)[0]
        return train, train
    if split == "test" and not val:
        raise no_test_split(folder)
    if not val:
        ranked = sorted(train, key=lambda item: zlib.crc32(item[0].name.encode(errors="replace")))
        held_out = set(ranked[: max(len(ranked) // _VAL_SHARE, 1)])
        train, val = ([item for item in train if (item in held_out) == side] for side in (False, True))
        notes.append(f"The set has no val split: holding out {len(val)} images, chosen by name.")
    trained = {_identity(item[0]) for item in train}
    if both := [item for item in val if _identity(item[0]) in trained]:
        val = [item for item in val if _identity(item[0]) not in trained]
        notes.append(
            f"{len(both)} images are in both train and {split}, such as {both[0][0].name}: left out of {split}."
        )
    if not val:
        raise EcaffeError(f"{folder}: no val image is left that is not also in train. Make the two lists differ.")
    return train, val


def survey(
    items: Sequence[Item], read: Callable[[Item], Result], progress: Progress, faults: list[str]
) -> Iterator[tuple[Item, Result]]:
    """What `read` makes of each item, a few at a time; those that it cannot read are added to `faults`."""

    def attempt(item: Item) -> Result | EcaffeError:
        try:
            return read(item)
        except EcaffeError as error:
            return error

    with background.workers(_READERS) as pool:
        for first in range(0, len(items), _AT_ONCE):
            some = items[first : first + _AT_ONCE]
            for item, result in zip(some, pool.map(attempt, some)):
                if isinstance(result, EcaffeError):
                    faults.append(str(result))
                else:
                    yield item, result
            progress("checking files", first + len(some), len(items))


def refuse(faults: list[str], folder: AnyPath) -> None:
    if faults:
        raise EcaffeError(f"{folder}: {len(faults)} files cannot be used:\n  " + listing(faults, "\n  ", _LISTED))


def _content(part: Any) -> bytes:
    if isinstance(part, Path):
        return files.content_digest(part)
    return bytes(part.content()) if hasattr(part, "content") else repr(part).encode(errors="replace")


def names_digest(items: Sequence[Item]) -> str:
    return files.digest("\n".join(item[0].name for item in items))


def content_digest(items: Sequence[Item]) -> str:
    """Of the items' files and labels, in their order, wherever they lie and whatever they are named."""
    total = hashlib.sha256()
    for part in (part for item in items for part in item):
        total.update(_content(part))
    return total.hexdigest()[:16]
