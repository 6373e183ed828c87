"""What every layout of a segmentation set gives."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ecaffe import files
from ecaffe.datasets import lists, masks
from ecaffe.datasets.classes import Classes, plain
from ecaffe.datasets.masks import Labels
from ecaffe.datasets.splits import SplitRule
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Size, size_text
from ecaffe.images import sources

Pair = tuple[Any, Any]  # an image's path or `Page`, and its mask's, or a `Drawn` one


class AmbiguousLayout(EcaffeError):
    """The files can be read in two ways. The message names the flags that choose, and `alternatives` has them."""

    def __init__(self, message: str, alternatives: Iterable[Mapping[str, str]] = ()) -> None:
        super().__init__(message)
        self.alternatives = list(alternatives)


@dataclass(frozen=True)
class Choices:
    """What the user says of a set's layout."""

    layout: str | None = None
    picture_folder: str | None = None
    mask_folder: str | None = None
    mask_ending: str | None = None
    class_names: tuple[str, ...] = ()  # of the labels from 0, whatever the set's own files say
    split: str = "val"  # the one that is scored
    rule: SplitRule = SplitRule()
    first_pages: bool = False  # of a TIFF with several pages and one mask, as some stored runs were trained

    @property
    def name_files(self) -> bool:
        return any(value is not None for value in (self.picture_folder, self.mask_folder, self.mask_ending))

    @property
    def scored(self) -> str:
        """The name of the list that is read beside the training one."""
        return "test" if self.split == "test" else "val"

    def given(self, flags: Mapping[str, Any]) -> "Choices":
        return replace(self, **flags)

    def record(self) -> dict[str, str]:
        return {name: value for name, value in vars(self).items() if isinstance(value, str) and name != "split"}


class Drawn(ABC):
    """A mask that is no file of labels, but is made from what a tool saved."""

    @abstractmethod
    def labels(self, sizes: Sequence[Size]) -> Labels:
        """At one of the image's `sizes`: as viewers turn it and, if that differs, as it is stored."""

    @abstractmethod
    def content(self) -> bytes:
        """All that the labels depend on."""

    @abstractmethod
    def files(self) -> list[Path]: ...


@dataclass(frozen=True)
class Translated(Drawn):
    """A mask whose values stand for other labels."""

    path: Path
    numbers: tuple[int | None, ...]  # the label for each value from 0; None for one that must not occur

    def __str__(self) -> str:
        return str(self.path)

    def labels(self, sizes: Sequence[Size]) -> Labels:
        values = masks.read(self.path, {}, sizes)
        table = np.array([-1 if label is None else label for label in (*self.numbers, None)], np.int32)
        labels = table[np.where(values < 0, len(self.numbers), values.astype(np.int32)).clip(max=len(self.numbers))]
        if labels.min() < 0:
            raise EcaffeError(
                f"{self}: it holds {values[labels < 0][0]}, which is none of its labels. Export it again."
            )
        return labels

    def content(self) -> bytes:
        return repr(self.numbers).encode() + files.content_digest(self.path)

    def files(self) -> list[Path]:
        return [self.path]


@dataclass
class Layout:
    name: str
    train: list[Pair]
    val: list[Pair]
    classes: Classes = field(default_factory=Classes)  # as the set's own files name them
    likely_classes: tuple[str, ...] = ()  # if the masks do not tell against them
    void: int | None = None
    val_is_chosen: bool = False
    notes: list[str] = field(default_factory=list)
    read: list[Path] = field(default_factory=list)  # what was read beside images, masks and the file of classes
    left_out: dict[Path, str] = field(default_factory=dict)  # why a file, or one in a folder, may not be used
    account: list[str] = field(default_factory=list)  # the notes on all files that are not used

    def leaves_out(self, path: Path) -> bool:
        return any(place in self.left_out for place in (path, *path.parents))

    def annotations(self) -> set[Path]:
        every = (mask for _, mask in self.train + self.val)
        return {
            path for mask in every for path in (mask.files() if isinstance(mask, Drawn) else [sources.file_of(mask)])
        }


def fitting_size(stated: Size, sizes: Sequence[Size], name: object) -> Size:
    """Checked before anything of that size is made. A size of zero is not stated."""
    if not all(stated):
        return sizes[0]
    if stated not in sizes:
        raise EcaffeError(
            f"{name}: it is made for {size_text(stated)} pixels, but its image is {size_text(sizes[0])}. "
            "Use the image that it was drawn on."
        )
    return stated


def file_of(
    folder: Path, stem: str, suffixes: Iterable[str] = ("jpg", "jpeg", "png", "tif", "tiff", "bmp", "webp")
) -> Path:
    """A listed name's file; if there is none, the likeliest path, for the error to name."""
    names = [f"{stem.replace(chr(92), '/')}.{suffix}" for suffix in suffixes]
    if lists.is_image_name(stem):
        names.append(stem)
    return lists.child(folder, *names) or folder / names[0]


def with_background(names: Iterable[str]) -> list[str]:
    """For tools that draw objects and leave the rest unnamed."""
    return ["background", *(name for name in dict.fromkeys(map(label_key, names)) if name != "background")]


def label_key(name: str) -> str:
    name = plain(name)
    return "background" if name.lower() == "background" else name
