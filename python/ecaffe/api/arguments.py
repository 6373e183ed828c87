"""What the verbs' arguments and results have in common."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ecaffe.errors import EcaffeError
from ecaffe.geometry import Size

Bands = str | Sequence[int]
Say = Callable[[str], None]


@dataclass
class Written:
    """The files that a verb wrote, and what its user should know."""

    net: Path | None = None
    weights: Path | None = None
    notes: list[str] = field(default_factory=list)
    outputs: dict[str, list[int]] = field(default_factory=dict)  # the net's, with their shapes


def names(names: str | Collection[str]) -> list[str]:
    return [name.strip() for name in names.split(",") if name.strip()] if isinstance(names, str) else list(names)


def silently(line: str) -> None:
    """Nothing is said."""


def band_numbers(bands: Bands) -> tuple[int, ...]:
    words = names(bands) if isinstance(bands, str) else list(map(str, bands))
    if not all(word.isascii() and word.isdigit() and 0 < int(word) < 2**12 for word in words):
        raise EcaffeError(f"The bands are {bands!r}. Give their numbers, counted from 1, as in 4,3,2.")
    return tuple(map(int, words))


def checked_size(size: Size | None) -> Size | None:
    if size is not None and (len(size) != 2 or min(size) < 1):
        raise EcaffeError(f"The size is {size}. Give a height and a width of 1 or more.")
    return size and (int(size[0]), int(size[1]))
