"""What the training loop asks of each kind of training."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar, Protocol

from ecaffe.files import Progress
from ecaffe.records import Record
from ecaffe.tasks.model import Model
from ecaffe.tasks.sampling import Batch
from ecaffe.training.run import Run


class UnreadableSnapshot(Exception):
    """A trainer cannot go on from this snapshot, and is as it was before it tried."""


@dataclass(frozen=True)
class Schedule:
    steps: int
    snapshot_every: int  # steps; 0 for a snapshot at the end only
    snapshot_seconds: float = 0  # if given, a snapshot is also written whenever so long has passed
    passes: int = 1  # batches in a step
    validate_every: int = 0  # 0 if the run's own files do not say


class Inputs(Protocol):
    """The data that a method learns from, and the user whom it reports to."""

    @property
    def progress(self) -> Progress: ...

    def note(self, text: str) -> None:
        """Tell the user something, once."""

    def settings(self) -> Record:
        """Return what run.json says of the data."""

    def contents(self) -> dict[str, str]:
        """Return digests of the data, by what they are of."""

    def store(self, run: Run) -> None:
        """Write into the run folder what was read, unless it is there already."""

    def announce(self, run: Run) -> None:
        """Say what was read, once the run has accepted it."""


class Trainer(ABC):
    """A net in training. Each rank has one."""

    @abstractmethod
    def batch(self, number: int) -> Batch:
        """Make a batch that depends on the number alone. It is called in another thread."""

    @abstractmethod
    def step(self, number: int, batches: Iterator[Batch]) -> float:
        """Update the weights once, and return this rank's part of the loss."""

    @abstractmethod
    def is_finite(self) -> bool: ...

    @abstractmethod
    def save(self, step: int) -> list[Path]:
        """Write a snapshot, and return its files."""

    @abstractmethod
    def restore(self, snapshot: list[Path]) -> None: ...

    @abstractmethod
    def write_result(self) -> list[Path]:
        """Write the files of a finished run, and return them."""

    @abstractmethod
    def how_to_slow_down(self) -> str:
        """Return advice for a run that has diverged."""


class SupervisedTrainer(Trainer):
    """Its net can be scored on held-out images."""

    @abstractmethod
    def model(self) -> Model:
        """Return the net with its present weights."""

    @abstractmethod
    def write_weights(self, path: Path) -> None: ...


class Method(ABC):
    """One kind of training: what a new run starts from, and the trainer that takes its steps."""

    engine: ClassVar[str]
    keeps_snapshots: ClassVar[bool] = True  # once it has finished, so that it can train on
    cache: ClassVar[str | None] = None  # a folder of the run that makes it cheap to start again when the data changes

    inputs: Inputs
    settings: Record  # for run.json; a run resumes only under the same
    contents: dict[str, str]  # digests of the weights and the net that it starts from

    def migrate(self, run: Run) -> None:  # noqa: B027  most folders need nothing but their record upgraded
        """Bring a folder that an earlier release wrote into today's shape. The folder is locked."""

    def write_nets(self, run: Run) -> Record:
        """Describe the net in a new run folder. Returns the further settings that this has worked out."""
        return {}

    def write_start(self, run: Run) -> list[Path]:
        """Write the weights of step 0, and return their files."""
        return []

    def report(self, run: Run) -> None:  # noqa: B027  it is optional
        """Tell the user what a finished run has found."""

    def free_start(self) -> None:  # noqa: B027  it is optional
        """Release the weights of step 0, which the run folder now has."""

    def has_start_of(self, run: Run) -> bool:
        """Return whether the run began with this method's weights."""
        return run.record().contents["start weights"] == self.contents["start weights"]

    def can_load_result(self, run: Run) -> bool:
        """Check a result for which an earlier release recorded no checksums."""
        return True

    @abstractmethod
    def schedule(self, run: Run, steps: int | None) -> Schedule:
        """Return the run's schedule; with `steps`, lengthened to so many."""

    def write_steps(self, run: Run, steps: int) -> None:  # noqa: B027  for most, the record alone holds the number
        """Make the run's own files ask for this many steps."""

    @abstractmethod
    def trainer(self, run: Run, schedule: Schedule) -> Trainer: ...
