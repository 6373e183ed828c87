"""What a task must say to be trained, scored, compared and used: its data, head, loss, metric and pictures."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from ecaffe.datasets.layouts.layout import Choices
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath, Progress
from ecaffe.graph import graph, prototxt
from ecaffe.graph.prototxt import NetFile
from ecaffe.runtime import caffemodel
from ecaffe.runtime.caffemodel import Weights
from ecaffe.runtime.pictures import Picture, Reading
from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.training.learner import Learner
from ecaffe.training.run import Run
from ecaffe.training.sampling import Data, Sampling

HEAD_RATE = 20  # the new score layers learn this much faster than the backbone

Row = dict[str, Any]  # what is said of one picture
Model = Any  # called with a picture; it has `net`, `reading` and `notes`


@dataclass(frozen=True)
class Source:
    """A data set's folder, and what its user says of it."""

    folder: AnyPath
    classes: int | list[str] | AnyPath | None = None
    void: int | None = None
    aligned: bool = False
    mtcnn: AnyPath | None = None
    bands: Sequence[int] = ()
    reading: Reading | None = None  # a run's own; None to find it on the training pictures
    choices: Choices = Choices()

    @classmethod
    def of(cls, stated: Sampling) -> "Source":
        reading = Reading.parse(stated.pictures, stated.data) if stated.pictures else None
        choices = Choices(**stated.layout, first_that_fits=not stated.layout)
        return cls(stated.data, stated.classes, stated.void, stated.aligned, stated.mtcnn, (), reading, choices)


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

    def at_stride(self, deployed: NetFile, output_stride: int) -> NetFile:
        """The deployed net, made dense."""
        return self.dense(deployed, output_stride)

    def model_of(
        self, run: Run, output_stride: int | None = None, weights: AnyPath | None = None, **options: Any
    ) -> Model:
        net, stored = prototxt.read(run.net), caffemodel.read(weights or run.weights)
        if output_stride and output_stride != coarsest_stride(net):
            original = prototxt.read(run.original) if run.original.exists() else net
            net = self.dense_form(original, output_stride)
        if run.train_net.exists():  # what only the training or another density needs is no surprise
            spare = {x.name for x in prototxt.read(run.train_net).layers} - {x.name for x in net.layers}
            stored.layers = {name: arrays for name, arrays in stored.layers.items() if name not in spare}
        self.require_own(net)
        return self.model(net, stored, **options)

    def dense_form(self, deployed: NetFile, output_stride: int) -> NetFile:
        own = coarsest_stride(deployed)
        if output_stride > own:
            raise EcaffeError(
                f"{deployed.source}: its stride is {own}, and cannot become {output_stride}. Give a smaller output "
                "stride; or, if this net was made dense, its original's prototxt as --model, with --weights."
            )
        return deployed if output_stride == own else self.at_stride(deployed, output_stride)


def coarsest_stride(net: NetFile) -> int:
    return int(max(axis.step for node in graph.resolve(net).nodes for top in node.tops for axis in top.axes))
