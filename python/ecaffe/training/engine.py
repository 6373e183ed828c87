"""What the verbs ask of Caffe and of PyTorch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from ecaffe.files import AnyPath
from ecaffe.tasks.model import Model
from ecaffe.tasks.task import SomeTask
from ecaffe.training.hyperparameters import Hyperparameters
from ecaffe.training.job import Job
from ecaffe.training.method import Method
from ecaffe.training.run import Run


@dataclass(frozen=True)
class Needs:
    """The bytes that a training takes."""

    memory: int
    disk: int

    @classmethod
    def together(cls, each: Sequence["Needs"]) -> "Needs":
        """Return the needs of trainings that run one after the other."""
        return cls(max(needs.memory for needs in each), sum(needs.disk for needs in each))

    def text(self) -> str:
        return f"{self.memory / 1e9:.1f} GB of memory and {max(self.disk / 1e9, 0.1):.1f} GB of disk"


class Engine(Protocol):
    name: str
    precision: str  # of its predictions

    def device(self) -> str:
        """Describe the device."""

    def training_device(self) -> str:
        """Describe the device, with the precision of training if that is not float32."""

    def recipes(self, task: SomeTask) -> tuple[str, ...]:
        """Return the losses with which a dense net can learn this task."""

    def method(self, job: Job, run: Run, params: Hyperparameters) -> Method:
        """Return the kind of training that the hyperparameters ask for."""

    def needs(self, job: Job, run: Run, each: Sequence[Hyperparameters]) -> list[Needs]:
        """Estimate trainings from one backbone, of which `run` is the first, and refuse one that cannot fit.

        The list is empty if the engine cannot tell.
        """

    def task_of(self, run: Run) -> str:
        """Return the name of the task that a folder's net is for."""

    def model(
        self, task: SomeTask, run: Run, output_stride: int | None = None, weights: AnyPath | None = None
    ) -> Model: ...

    def stride(self, run: Run) -> int:
        """Return the stride of the net's coarsest feature map."""

    def copy_back(self, dense: Run, original: Run, out: Run) -> None:
        """Make the dpoa model: the original's net with the dense net's weights."""
