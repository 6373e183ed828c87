"""What a task must say to be trained, scored, compared and used: its data, head, loss, metric and pictures."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath, Progress
from ecaffe.graph.densify import Plan, densify
from ecaffe.graph.prototxt import NetFile
from ecaffe.models import fcn
from ecaffe.runtime.caffemodel import Array, Weights
from ecaffe.runtime.pictures import Picture
from ecaffe.tasks.sampling import Data, Sampling
from ecaffe.tasks.scoring import Ratios, Scores

HEAD_RATE = 20  # the new score layers learn this much faster than the backbone

Row = dict[str, Any]  # what is said of one picture
Model = Any  # called with a picture; it has `net` and `notes`


@dataclass(frozen=True)
class Source:
    """A data set's folder, and what its user says of it."""

    folder: AnyPath
    classes: int | list[str] | AnyPath | None = None
    void: int | None = None
    aligned: bool = False
    mtcnn: AnyPath | None = None

    @classmethod
    def of(cls, stated: Sampling) -> "Source":
        return cls(stated.data, stated.classes, stated.void, stated.aligned, stated.mtcnn)


@dataclass(frozen=True)
class Recipe:
    """Adam with polynomial decay, on flipped crops, with BatchNorm's statistics frozen."""

    steps: int
    batch: int
    crop: int
    backbone: str = "resnet18"
    weights: str | None = None
    head: int = 32
    output_stride: int | None = None  # of the dense net; None trains the original
    rate: float = 1e-4
    seed: int = 0
    new: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.head not in fcn.HEADS:
            raise EcaffeError(f"The head is {self.head}. Give 32, 16 or 8.")
        if min(self.steps, self.batch, self.crop) < 1 or not 0 < self.rate < math.inf or self.seed < 0:
            raise EcaffeError("steps, batch, crop and rate must be above 0, and the seed 0 or more.")


class Task(ABC):
    name: ClassVar[str]
    title: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()  # the arguments of the verbs that are this task's alone
    writes: ClassVar[tuple[str, ...]] = ()  # the endings of the files that `describe` makes
    schedule: ClassVar[Mapping[str, int]] = {"steps": 300, "batch": 8, "crop": 224}

    @abstractmethod
    def open(self, source: Source, progress: Progress, model: Model = None) -> Data:
        """With a `model`, just the val pictures, labelled as that model labels them."""

    @abstractmethod
    def record(self, data: Data) -> dict[str, Any]:
        """What a trained net keeps of its data."""

    def outputs(self, data: Data) -> int:
        return len(data.classes)

    @abstractmethod
    def scoring_net(self, backbone: NetFile, outputs: int, recipe: Recipe) -> tuple[NetFile, list[str]]:
        """The backbone with this task's scores as its last blob, and the layers that were added with no weights."""

    def dense(self, net: NetFile, output_stride: int) -> NetFile:
        return densify(net, Plan(output_stride=output_stride))[0]

    def deployed(self, scoring_net: NetFile, crop: int) -> NetFile:
        return scoring_net

    @abstractmethod
    def sampling(self, data: Data, common: Sampling) -> Sampling:
        """The data layer's settings for this data."""

    @abstractmethod
    def learning(self, scoring_net: NetFile, sampling: Sampling) -> NetFile:
        """With a data layer and a loss."""

    @abstractmethod
    def sample(self, picture: Picture, truth: Any, settings: Sampling, rng: np.random.Generator) -> tuple[Array, Array]:
        """A net's input and its target, each channels x height x width."""

    @abstractmethod
    def model(self, net: NetFile, weights: Weights, **options: Any) -> Model: ...

    @abstractmethod
    def score(self, model: Model, data: Data, progress: Callable[[int, int], None]) -> tuple[Scores, Ratios]: ...

    @abstractmethod
    def example(self, picture: Picture, truth: Any, answers: Row, data: Data) -> tuple[str, dict[str, Picture]]:
        """A caption and panels that show each net's answer."""

    @abstractmethod
    def describe(self, model: Model, picture: Picture, target: Path | None) -> Row:
        """A prediction. `target` is the name, but for its suffix, of any picture that it writes."""

    def require_own(self, net: NetFile) -> None:
        if others := {"segment", "classify", "age"} & net.records.keys() - {self.name}:
            raise EcaffeError(f"{net.source}: it was trained for the task '{min(others)}', not '{self.name}'.")
