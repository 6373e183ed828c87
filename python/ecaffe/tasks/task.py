"""What a task must say to be trained, scored, compared and used: its data, samples, metric and images."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from ecaffe.arrays import Array, ImageArray
from ecaffe.datasets.data_set import Item, SomeSet
from ecaffe.datasets.layouts.layout import Choices
from ecaffe.datasets.summary import DataSummary
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath, Progress
from ecaffe.images.reading import PixelScale
from ecaffe.records import Described, Record, Records
from ecaffe.tasks.model import Model
from ecaffe.tasks.sampling import Sampling
from ecaffe.tasks.scores import Ratios, Scores

NAMES = ("segment", "classify", "age")

Row = dict[str, object]  # what is said of one image
Truth = TypeVar("Truth")
SomePredictor = TypeVar("SomePredictor")


@dataclass(frozen=True)
class Source:
    """A data set's folder, and what its user says of it."""

    folder: AnyPath
    classes: int | list[str] | AnyPath | None = None
    void: int | None = None
    aligned: bool = False
    mtcnn: AnyPath | None = None
    bands: Sequence[int] = ()
    pixel_scale: PixelScale | None = None  # a run's own; None to find it on the training images
    choices: Choices = Choices()

    @classmethod
    def of(cls, stated: Sampling) -> "Source":
        return cls(
            folder=stated.data,
            classes=stated.classes,
            void=stated.void,
            aligned=stated.aligned,
            mtcnn=stated.mtcnn,
            pixel_scale=PixelScale.parse(stated.pictures, stated.data) if stated.pictures else None,
            choices=Choices(**stated.layout),
        )


@dataclass(frozen=True)
class Use:
    """What a user says of how a model is applied. Each field is for one task."""

    tile: int | None = None
    crf: bool = False
    probabilities: bool = False
    aligned: bool = False
    mtcnn: AnyPath | None = None


@dataclass(frozen=True)
class Restored:
    """What a run has stored of its data set."""

    train: list[Any]
    val: list[Any]
    lists: list[Path]
    labels: Record  # as the task's `stored_labels` gave it
    pixel_scale: PixelScale
    summary: DataSummary
    notes: list[str]


@dataclass(frozen=True)
class Prediction:
    """What a model gives for one image.

    For segmentation, `labels` is height x width and `probabilities` is classes x height x width. For classification,
    they are one number and a vector. A label is an index into the model's `classes`. A model for age gives `age`.
    A segmenter's `uncertainty` says by how many percent its labels' probabilities fall short of 1, on average.
    """

    labels: Any = None
    probabilities: Array | None = None
    age: float | None = None
    uncertainty: float | None = None


class Task(ABC, Generic[SomeSet, Truth, SomePredictor]):
    name: ClassVar[str]
    title: ClassVar[str]
    metric: ClassVar[str]  # the first of its scores
    options: ClassVar[tuple[str, ...]] = ()  # the arguments of the verbs that are this task's alone
    writes: ClassVar[tuple[str, ...]] = ()  # the endings of the files that `describe` makes
    schedule: ClassVar[Mapping[str, int]] = {"steps": 300, "batch": 8, "crop": 224}
    most_held_out: ClassVar[int] = 500  # images, by default
    lower_is_better: ClassVar[bool] = False

    @abstractmethod
    def open(self, source: Source, progress: Progress, predictor: SomePredictor | None = None) -> SomeSet:
        """Read a data set. With a `predictor`, just the images to score, labelled as its model labels them."""

    @abstractmethod
    def stored_labels(self, data: SomeSet) -> Record:
        """Return what the set's labels were found to mean, for a run to store."""

    @abstractmethod
    def restore(self, stored: Restored, source: Source, predictor: SomePredictor | None) -> SomeSet | None:
        """Rebuild the set from what a run stored; or return None if that does not suit `source` or `predictor`."""

    @abstractmethod
    def record(self, data: SomeSet) -> Record:
        """What a trained net keeps of its data."""

    def classes_in(self, data: SomeSet, item: Item) -> Collection[int]:
        """Return the labels that one training image has, for a task that has classes."""
        return ()

    def outputs(self, data: SomeSet) -> int:
        return len(data.summary.classes)

    def sampling(self, data: SomeSet, common: Sampling) -> Sampling:
        """With all that is needed to open this data again."""
        return common

    def with_augmentation(self, sampling: Sampling) -> Sampling:
        """With the task's own augmentation. A user's own data layer says that for itself."""
        return sampling

    @abstractmethod
    def sample(
        self, image: ImageArray, truth: Truth, settings: Sampling, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """A net's input and its target, each channels x height x width."""

    @abstractmethod
    def predictor(self, model: Model, use: Use | None = None) -> SomePredictor:
        """With no `use`, it takes images as the data set loads them."""

    @abstractmethod
    def score(
        self, predictor: SomePredictor, data: SomeSet, progress: Callable[[int, int], None]
    ) -> tuple[Scores, Ratios]: ...

    @abstractmethod
    def example(
        self, image: ImageArray, truth: Truth, answers: Mapping[str, Truth], data: SomeSet
    ) -> tuple[str, dict[str, ImageArray]]:
        """A caption and panels that show each net's answer."""

    @abstractmethod
    def predict(self, predictor: SomePredictor, image: ImageArray, source: Any) -> Prediction:
        """`source` is the file or array that the image came from."""

    @abstractmethod
    def describe(self, predictor: SomePredictor, image: ImageArray, source: Any, target: Path | None) -> Row:
        """Predict, and return a row of the table. Any files get the name `target`, and one of the `writes`."""

    def require_own(self, net: Described) -> None:
        self.require_own_records(net.records, net.source)

    def require_own_records(self, records: Records, source: str) -> None:
        if others := set(NAMES) & records.keys() - {self.name}:
            raise EcaffeError(f"{source}: it was trained for the task '{min(others)}', not '{self.name}'.")

    def require_own_options(self, **given: object) -> None:
        for option, value in given.items():
            if value is not None and value is not False and option not in self.options:
                raise EcaffeError(
                    f"--{option.replace('_', '-')} has no meaning for the task '{self.name}'. Leave it out."
                )


SomeTask = Task[Any, Any, Any]  # whichever it is: its data and its answers only ever go back to it
