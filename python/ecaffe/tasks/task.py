"""What a task must say to be trained, scored, compared and used: its data, samples, metric and images."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from ecaffe.arrays import Array, ImageArray
from ecaffe.datasets.data_set import SomeSet
from ecaffe.datasets.layouts.layout import Choices
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath, Progress
from ecaffe.images.reading import PixelScale
from ecaffe.records import Described, Record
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
            choices=Choices(**stated.layout, first_that_fits=not stated.layout),
        )


@dataclass(frozen=True)
class Use:
    """What a user says of how a model is applied. Each field is for one task."""

    tile: int | None = None
    crf: bool = False
    probabilities: bool = False
    aligned: bool = False
    mtcnn: AnyPath | None = None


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
        """With an `predictor`, just the images to score, labelled as its model labels them."""

    @abstractmethod
    def record(self, data: SomeSet) -> Record:
        """What a trained net keeps of its data."""

    def outputs(self, data: SomeSet) -> int:
        return len(data.summary.classes)

    def sampling(self, data: SomeSet, common: Sampling) -> Sampling:
        """With all that is needed to open this data again."""
        return common

    def for_recipe(self, sampling: Sampling) -> Sampling:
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
    def describe(self, predictor: SomePredictor, image: ImageArray, target: Path | None) -> Row:
        """A prediction. `target` is the name, but for its suffix, of any image that it writes."""

    def require_own(self, net: Described) -> None:
        if others := set(NAMES) & net.records.keys() - {self.name}:
            raise EcaffeError(f"{net.source}: it was trained for the task '{min(others)}', not '{self.name}'.")

    def require_own_options(self, **given: object) -> None:
        for option, value in given.items():
            if value is not None and value is not False and option not in self.options:
                raise EcaffeError(
                    f"--{option.replace('_', '-')} has no meaning for the task '{self.name}'. Leave it out."
                )


SomeTask = Task[Any, Any, Any]  # whichever it is: its data and its answers only ever go back to it
