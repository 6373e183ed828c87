"""All that differs between the engines."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from ecaffe.files import AnyPath
from ecaffe.records import Record
from ecaffe.tasks.model import Model
from ecaffe.tasks.sampling import Batch
from ecaffe.tasks.task import SomeTask
from ecaffe.training.job import Job
from ecaffe.training.recipe import Recipe
from ecaffe.training.run import Run


class UnreadableSnapshot(Exception):
    """A trainer cannot go on from it, and is as it was before."""


@dataclass
class Start:
    """What a run is made from."""

    settings: Record
    contents: dict[str, str]  # digests, by what they are of
    write_nets: Callable[[], Record]  # into a new run; it returns the settings that it has worked out
    write_weights: Callable[[], list[Path]]  # those of step 0
    # For a run of format 1, which has no digests: whether it holds these same weights.
    has_the_weights_of: Callable[[Run], bool] = lambda run: False
    free_weights: Callable[[], None] = lambda: None  # once the run folder has them

    def is_that_of(self, run: Run) -> bool:
        """Whether the run began with these weights."""
        stored = run.record().contents.get("start weights")
        return stored == self.contents["start weights"] if stored else self.has_the_weights_of(run)


@dataclass(frozen=True)
class Schedule:
    steps: int
    snapshot_every: int  # 0 for at the end only
    passes: int = 1  # batches in a step
    validate_every: int = 0  # 0 if the run's own files do not say


@dataclass(frozen=True)
class Needs:
    """Of a training, in bytes."""

    memory: int
    disk: int

    @classmethod
    def together(cls, each: Sequence["Needs"]) -> "Needs":
        """Of trainings that run one after the other."""
        return cls(max(needs.memory for needs in each), sum(needs.disk for needs in each))

    def text(self) -> str:
        return f"{self.memory / 1e9:.1f} GB of memory and {max(self.disk / 1e9, 0.1):.1f} GB of disk"


class Trainer(Protocol):
    """A net in training. Each rank has one."""

    def batch(self, number: int) -> Batch:
        """It depends on the number alone, and is made in another thread."""

    def step(self, number: int, batches: Iterator[Batch]) -> float:
        """Returns this rank's part of the loss."""

    def is_finite(self) -> bool: ...

    def save(self, step: int) -> list[Path]:
        """Write a snapshot."""

    def restore(self, snapshot: list[Path]) -> None: ...

    def write_weights(self, path: Path) -> None: ...

    def write_extras(self) -> list[Path]:
        """Whatever a finished run has beside its weights."""

    def model(self) -> Model:
        """With the present weights."""

    def how_to_slow_down(self) -> str:
        """Advice for a run that has diverged."""


class Engine(Protocol):
    name: str
    precision: str  # of its predictions

    def device(self) -> str:
        """In words."""

    def training_device(self) -> str:
        """With the precision, if that is not float32."""

    def recipes(self, task: SomeTask) -> tuple[str, ...]:
        """The ways in which a dense net can learn."""

    def start(self, job: Job, run: Run, recipe: Recipe) -> Start: ...

    def needs(self, job: Job, run: Run, recipes: Sequence[Recipe]) -> list[Needs]:
        """Of trainings from one backbone, of which `run` is the first; empty if the engine cannot tell.

        It refuses one that cannot fit.
        """

    def extend(self, run: Run, steps: int) -> None:
        """Make the run's own files ask for this many steps."""

    def schedule(self, job: Job, run: Run) -> Schedule: ...

    def trainer(self, job: Job, run: Run, schedule: Schedule) -> Trainer: ...

    def model(
        self, task: SomeTask, run: Run, output_stride: int | None = None, weights: AnyPath | None = None
    ) -> Model: ...

    def stride(self, run: Run) -> int:
        """Of its coarsest map."""

    def copy_back(self, dense: Run, original: Run, out: Run) -> None:
        """Make the dpoa model: the original's net with the dense net's weights."""
