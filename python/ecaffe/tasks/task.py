"""What a task must say to be trained, scored, compared and used: its data, head, loss, metric and pictures."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from ecaffe.files import AnyPath, Progress
from ecaffe.graph import prototxt
from ecaffe.graph.prototxt import NetFile
from ecaffe.runtime import caffemodel
from ecaffe.runtime.caffemodel import Weights
from ecaffe.runtime.pictures import Picture
from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.training.learner import Learner
from ecaffe.training.run import Run
from ecaffe.training.sampling import Data, Sampling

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


class Task(Learner):
    title: ClassVar[str]
    options: ClassVar[tuple[str, ...]] = ()  # the arguments of the verbs that are this task's alone
    writes: ClassVar[tuple[str, ...]] = ()  # the endings of the files that `describe` makes
    schedule: ClassVar[Mapping[str, int]] = {"steps": 300, "batch": 8, "crop": 224}

    @abstractmethod
    def open(self, source: Source, progress: Progress, model: Model = None) -> Data:
        """With a `model`, just the val pictures, labelled as that model labels them."""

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

    def model_of(self, run: Run) -> Model:
        return self.model(prototxt.read(run.net), caffemodel.read(run.weights))
