"""What every data set needs before it is used: a val split apart from train, and each file checked."""

import hashlib
import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ecaffe import background, files
from ecaffe.datasets import blocks
from ecaffe.errors import EcaffeError, listing
from ecaffe.files import AnyPath, Progress
from ecaffe.images import decoding
from ecaffe.images.sources import Page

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


def _class_of(item: tuple[Any, ...]) -> list[Any]:
    """A mask's classes are known only once it is read."""
    return [item[1]] if isinstance(item[1], int | str) else []


def in_blocks(items: list[Any]) -> list[Any]:
    count = max(len(items) // _VAL_SHARE, 1)
    return [items[index] for index in blocks.choose(items, count, _class_of)]


def unless_alone(items: list[Any]) -> list[Any]:
    """For a look at a set, which may be one scribbled image."""
    return in_blocks(items) if len(items) > 1 else []


def unless_few(items: list[Any]) -> list[Any]:
    """For a run that cross-validates. One image would be a fifth of its labels, and give no better score."""
    return in_blocks(items) if len(items) > _VAL_SHARE else []


IN_BLOCKS = (in_blocks, unless_alone, unless_few)


@dataclass(frozen=True)
class SplitRule:
    """How the val split is settled."""

    choose_val: Callable[[list[Any]], list[Any]] = in_blocks  # for a set that has none
    finds_copies: bool = True  # of training images among the val ones; else only links to them
    trained_on: frozenset[str] = frozenset()  # the digests of a model's training images, from any set


def image_digest(image: Any) -> str:
    """Return a digest of an image's content, or nothing if it cannot be read: the survey says why."""
    try:
        return hashlib.sha256(_content(image)).hexdigest()[:16]
    except (OSError, EcaffeError):
        return ""


def _identities(images: Sequence[Any], others: Sequence[Any], by_content: bool) -> list[object]:
    """Return values that are equal for an image and its copy. Only a file with the size of another is read."""
    if not by_content:
        return [os.path.realpath(image) if isinstance(image, Path) else image for image in images]
    sizes = set(map(_file_size, others))
    return [(_file_size(image) in sizes and image_digest(image)) or image for image in images]


def _file_size(image: Any) -> int | None:
    """A page has none, so pages are always compared."""
    return image.stat().st_size if isinstance(image, Path) and os.path.isfile(image) else None


def _trained_on(train: list[Item], val: list[Item], rule: SplitRule) -> list[bool]:
    """Return for each val item whether its image is a training image too."""
    train_images = [item[0] for item in train]
    val_images = [item[0] for item in val]
    trained = set(_identities(train_images, val_images, rule.finds_copies))
    identities = _identities(val_images, train_images, rule.finds_copies)
    return [
        identity in trained or (bool(rule.trained_on) and image_digest(image) in rule.trained_on)
        for image, identity in zip(val_images, identities)
    ]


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


def _chosen(items: list[Item], notes: list[str], rule: SplitRule) -> tuple[list[Item], list[Item]]:
    held_out = set(map(id, rule.choose_val(items)))
    train = [item for item in items if id(item) not in held_out]
    val = [item for item in items if id(item) in held_out]
    if train and val:
        notes.append("The set has no val split, so a part of it is held out to score.")
    elif val:
        notes.append(
            "The set has no val split, and the model is not known to be trained on it, so all of it is scored."
        )
    return train, val


def settled(
    train: list[Item], val: list[Item], folder: Path, notes: list[str], split: str, rule: SplitRule
) -> tuple[list[Item], list[Item]]:
    """Return the images to train on, and those to score."""
    if split == "test" and not val:
        raise no_test_split(folder)
    if not val:
        train, val = _chosen(train, notes, rule)
        if not val and rule.choose_val in (unless_alone, unless_few):
            return train, val
    if split == "train":
        return train or val, train or val

    is_trained = _trained_on(train, val, rule)
    if all(is_trained) and rule.finds_copies and not rule.trained_on:  # as in a set made to try things out
        notes.append(f"Every {split} image is a copy of a training image, so its score says nothing of new images.")
        is_trained = _trained_on(train, val, replace(rule, finds_copies=False))
    both = list(itertools.compress(val, is_trained))
    val = [item for item, trained in zip(val, is_trained) if not trained]
    if both:
        notes.append(
            f"{len(both)} images are in both train and {split}, such as {both[0][0].name}: left out of {split}."
        )
    if not val:
        raise EcaffeError(
            f"{folder}: no val image is left that is not also in train. Add other images; or, to score the training "
            "images, give --split train."
        )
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
    if isinstance(part, Page):
        return np.asarray(decoding.samples(part)).tobytes()
    return bytes(part.content()) if hasattr(part, "content") else repr(part).encode(errors="replace")


def names_digest(items: Sequence[Item]) -> str:
    return files.digest("\n".join(item[0].name for item in items))


def content_digest(items: Sequence[Item]) -> str:
    """Of the items' files and labels, in their order, wherever they lie and whatever they are named."""
    total = hashlib.sha256()
    for part in (part for item in items for part in item):
        total.update(_content(part))
    return total.hexdigest()[:16]
