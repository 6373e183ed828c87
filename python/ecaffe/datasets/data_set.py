"""What the sets of all tasks have in common."""

import copy
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, Protocol, TypeVar

from ecaffe.arrays import ImageArray
from ecaffe.datasets import blocks
from ecaffe.datasets.summary import DataSummary
from ecaffe.images.reading import PixelScale

Item = tuple[Any, ...]  # an image's path or page, and then whatever the set knows of it


class Scored(Protocol):
    """Images to score a net on."""

    @property
    def val(self) -> Sequence[Item]: ...

    def load(self, item: Any) -> tuple[ImageArray, object]:
        """The image and its truth: a mask, a class or an age."""


class DataSet(Scored, Protocol):
    notes: list[str]
    lists: list[Path]  # the files that were read beside the items' own, such as train.txt and classes.txt
    pixel_scale: PixelScale
    summary: DataSummary

    @property
    def train(self) -> Sequence[Item]: ...


SomeSet = TypeVar("SomeSet", bound=DataSet)


def with_splits(data: SomeSet, train: Sequence[Item], val: Sequence[Item]) -> SomeSet:
    other = copy.copy(data)
    vars(other).update(train=list(train), val=list(val))
    return other


def holding_out(data: SomeSet, indices: Collection[int]) -> SomeSet:
    """Return the set with these training images as its val split, and the others as its train split."""
    held = set(indices)
    kept = [item for index, item in enumerate(data.train) if index not in held]
    return with_splits(data, kept, [data.train[index] for index in sorted(held)])


def sample_of(items: Sequence[Item], most: int) -> list[Item]:
    """Return up to so many items, evenly spread."""
    return [items[index] for index in blocks.evenly_spread(len(items), min(most, len(items)))]
