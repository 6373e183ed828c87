"""A trained net of either engine, as the tasks see it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, TypeVar

from ecaffe.arrays import Array, ImageArray
from ecaffe.images.reading import PixelScale
from ecaffe.records import Records

Region = tuple[slice, slice]
Tiles = Iterator[tuple[Region, Array]]  # parts of the image, each with its scores
Answer = TypeVar("Answer")

VOID_LOGIT = -1e4  # its probability is 0, and blending or resizing it gives no NaN


def void_label(records: Records) -> int | None:
    """Return a segmenter's ignored label. An output that keeps its place, as with --void 0, must never be predicted."""
    void = records.get("segment", {}).get("void")
    return void if isinstance(void, int) else None


class Model(ABC):
    is_multi_label = False  # each class has a sigmoid of its own, in place of one softmax; a last class is for none

    def __init__(self, source: str, records: Records, outputs: int, notes: list[str]) -> None:
        self.source = source
        self.records = records
        self.outputs = outputs
        self.notes = notes
        self.pixel_scale = PixelScale.of(self)

    @abstractmethod
    def scores(self, image: ImageArray) -> Array:
        """A segmenter's are classes x height x width, before any softmax. Other tasks' are their final values."""

    def exact_tiles(self, image: ImageArray, tile: int) -> Tiles | None:
        """None if each score depends on the whole image."""
        return None

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def class_names(self, task: str) -> list[str] | None:
        """Those that it was trained on here, or else those of the config that it was imported with."""
        named = self.records.get(task, {}).get("classes") or self.records.get("labels", {}).get("names")
        if self.is_multi_label and isinstance(named, list):
            named = [*named, "no class" if "background" in named else "background"]
        return list(map(str, named)) if isinstance(named, list) and len(named) == self.outputs else None


class TaskPredictor(ABC, Generic[Answer]):
    """A model, with what its task does before and after it."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def __call__(self, image: ImageArray) -> Answer: ...
