"""What every layout of a segmentation set gives."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ecaffe.datasets import lists
from ecaffe.datasets.classes import Classes
from ecaffe.datasets.masks import Labels
from ecaffe.graph.geometry import Size

Pair = tuple[Any, Any]  # a picture's path or `Page`, and its mask's, or a `Drawn` one


class Drawn(ABC):
    """A mask that is no file of labels, but is made from what a tool saved."""

    @abstractmethod
    def labels(self, size: Size) -> Labels:
        """`size` is the picture's."""

    @abstractmethod
    def content(self) -> bytes:
        """All that the labels depend on."""


@dataclass
class Layout:
    name: str
    train: list[Pair]
    val: list[Pair]
    classes: Classes = field(default_factory=Classes)  # as the set's own files name them
    likely_classes: tuple[str, ...] = ()  # if the masks do not tell against them
    void: int | None = None
    notes: list[str] = field(default_factory=list)


def file_of(
    folder: Path, stem: str, suffixes: Iterable[str] = ("jpg", "jpeg", "png", "tif", "tiff", "bmp", "webp")
) -> Path:
    """A listed name's file; if there is none, the likeliest path, for the error to name."""
    names = [f"{stem.replace(chr(92), '/')}.{suffix}" for suffix in suffixes]
    return lists.child(folder, *names, *[stem] * lists.is_picture_name(stem)) or folder / names[0]


def with_background(names: Iterable[str]) -> list[str]:
    """For tools that draw objects and leave the rest unnamed."""
    return ["background", *(name for name in dict.fromkeys(names) if label_key(name) != "background")]


def label_key(name: str) -> str:
    return "background" if name.lower() in ("background", "_background_") else name
