"""Chooses images to hold out, in blocks: neighbouring frames of a video, or slices of a stack, are near copies."""

import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any

from ecaffe.images.sources import file_of

Item = tuple[Any, ...]
Ranges = list[list[int]]  # each is a start and a stop
ClassesOf = Callable[[Item], Collection[Hashable]]

_SHORTEST_SEQUENCE = 5


def _natural(name: str) -> list[Any]:
    """A key under which frame 9 comes before frame 10."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split("([0-9]+)", name))]


def _folder_and_name(item: Item) -> str:
    return f"{file_of(item[0]).parent.name}/{item[0].name}"


def in_order(items: Sequence[Item]) -> list[int]:
    """Return the items' indices in the order of their names."""
    return sorted(range(len(items)), key=lambda index: _natural(_folder_and_name(items[index])))


def _sequences(items: Sequence[Item]) -> dict[str, list[int]]:
    """Group the items whose names differ only in their numbers, and that have one class if they have any."""
    groups = defaultdict(list)
    for index in in_order(items):
        image, label, *_ = items[index]
        group = re.sub("[0-9]+", "#", image.name)
        groups[f"{group} {label}" if isinstance(label, int | str) else group].append(index)
    return groups


def choose(items: Sequence[Item], count: int, classes_of: ClassesOf) -> list[int]:
    """Return the indices of so many items, or of fewer if more would take a class's only images.

    Each numbered sequence gives its end, in proportion: of frames 1 to 40, a fifth is 33 to 40. Shorter ones go whole,
    as a hash of their name decides.
    """
    turns = {}
    for name, indices in _sequences(items).items():
        by_name = zlib.crc32(name.encode(errors="replace")) / 2**32
        for from_end, index in enumerate(reversed(indices)):
            turns[index] = (from_end + 0.5) / len(indices) if len(indices) >= _SHORTEST_SEQUENCE else by_name

    left = Counter(label for item in items for label in classes_of(item))
    chosen: list[int] = []
    for index in sorted(turns, key=turns.__getitem__):
        if len(chosen) == count:
            break
        labels = classes_of(items[index])
        if all(left[label] > 1 for label in labels):
            left.subtract(labels)
            chosen.append(index)
    return sorted(chosen)


def evenly_spread(total: int, count: int) -> list[int]:
    return sorted({(2 * index + 1) * total // (2 * count) for index in range(count)})


def as_ranges(indices: Iterable[int]) -> Ranges:
    ranges: Ranges = []
    for index in sorted(indices):
        if ranges and ranges[-1][1] == index:
            ranges[-1][1] += 1
        else:
            ranges.append([index, index + 1])
    return ranges


def in_ranges(ranges: Ranges, total: int) -> list[int]:
    return [index for start, stop in ranges for index in range(start, min(stop, total))]
