"""`refine` as a method of the training loop: a backbone learns its own phases' mean from unlabelled images."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecaffe import images
from ecaffe.datasets import splits
from ecaffe.errors import EcaffeError
from ecaffe.files import Progress
from ecaffe.images.sources import Page
from ecaffe.records import Record
from ecaffe.tasks.sampling import Batch
from ecaffe.torch import backbones
from ecaffe.torch.backbones import Pretrained
from ecaffe.torch.devices import reporting_memory
from ecaffe.torch.pixel_features.refinement import Refinement
from ecaffe.torch.training import snapshots
from ecaffe.training import migrations
from ecaffe.training.method import Method, Schedule, Trainer, UnreadableSnapshot
from ecaffe.training.run import Run

SECONDS_BETWEEN_SNAPSHOTS = 60
_SMALLEST_SHARE = 0.25  # of an image's area, that a crop takes
_WIDEST = 4 / 3  # a crop's aspect


def _random_crop(image: images.ImageArray, side: int, rng: np.random.Generator) -> images.ImageArray:
    height, width = image.shape[:2]
    area = height * width * rng.uniform(_SMALLEST_SHARE, 1)
    aspect = math.exp(rng.uniform(-1, 1) * math.log(_WIDEST))
    rows, cols = min(math.sqrt(area / aspect), height), min(math.sqrt(area * aspect), width)
    top, left = rng.uniform(0, height - rows), rng.uniform(0, width - cols)
    crop = images.resized(image, (side, side), (left, top, min(left + cols, width), min(top + rows, height)))
    return crop[:, ::-1] if rng.random() < 0.5 else crop


def random_crops(
    sources: Sequence[Callable[[], images.ImageArray]], count: int, side: int, seed: int, step: int
) -> NDArray[Any]:
    """A step's crops depend on nothing before it, so a resumed run sees the same."""
    rng = np.random.default_rng([seed, step])
    return np.stack([_random_crop(sources[index](), side, rng) for index in rng.integers(len(sources), size=count)])


@dataclass
class UnlabelledImages:
    sources: Sequence[Path | Page]
    progress: Progress
    notes: list[str]

    def note(self, text: str) -> None:
        self.notes.append(text)

    def settings(self) -> Record:
        return {"task": "refine", "held_out": 0}

    def contents(self) -> dict[str, str]:
        return {"training images": splits.content_digest([(source,) for source in self.sources])}

    def store(self, run: Run) -> None:
        """Images alone can be read in one way only."""

    def announce(self, run: Run) -> None:
        """The progress has shown how many there are."""


class _Trainer(Trainer):
    def __init__(self, pretrained: Pretrained, inputs: UnlabelledImages, run: Run) -> None:
        self._pretrained = pretrained
        self._readers = [partial(images.read, source) for source in inputs.sources]
        self._run = run
        self._settings = run.settings()
        self._refinement = Refinement(pretrained.module, self._settings["steps"], self._settings["rate"])

    def batch(self, number: int) -> Batch:
        settings = self._settings
        crops = random_crops(self._readers, settings["batch"], settings["crop"], settings["seed"], number)
        return crops, np.empty(0, np.float32)

    def step(self, number: int, batches: Iterator[Batch]) -> float:
        with reporting_memory(self._run.folder, "Use a smaller --crop or --batch, in a new folder."):
            crops, _ = next(batches)
            return self._refinement.step(number, self._pretrained.normalised(crops))

    def is_finite(self) -> bool:
        return all(bool(parameter.isfinite().all()) for parameter in self._refinement.learned)

    def save(self, step: int) -> list[Path]:
        state = {"module": self._refinement.student.state_dict(), "optimizer": self._refinement.optimizer.state_dict()}
        return snapshots.write(self._run, step, state)

    def restore(self, snapshot: list[Path]) -> None:
        state = snapshots.read(snapshot[0])
        self._refinement.student.load_state_dict(state["module"])
        self._refinement.optimizer.load_state_dict(state["optimizer"])

    def write_result(self) -> list[Path]:
        """The run folder is itself the refined model's."""
        return self._pretrained.save(self._run.folder)

    def how_to_slow_down(self) -> str:
        return f"Start again with a lower --rate than {self._settings['rate']:g}, in a new folder."


def _losses_in(snapshot: Path) -> list[float]:
    try:
        return list(snapshots.read(snapshot)["losses"])
    except UnreadableSnapshot:
        raise EcaffeError(f"{snapshot}: this snapshot is damaged. Remove it to start from the first step.") from None


class Refining(Method):
    engine = "torch"
    keeps_snapshots = False  # users pass the folder on, and a snapshot has three times the model's size
    inputs: UnlabelledImages

    def __init__(self, pretrained: Pretrained, inputs: UnlabelledImages, settings: Record) -> None:
        """`settings` has steps, batch, crop, rate and seed."""
        self._pretrained = pretrained
        self.inputs = inputs
        self.settings = settings | {"warm_up": 0}  # the refinement has a schedule of its own
        self.contents = {"start weights": pretrained.digest(), "backbone's config": pretrained.config_digest()}

    def migrate(self, run: Run) -> None:
        migrations.upgrade_refine_folder(run.folder, self.inputs.sources, _losses_in)

    def can_load_result(self, run: Run) -> bool:
        try:
            backbones.load(str(run.folder))
        except EcaffeError:
            return False
        return True

    def schedule(self, run: Run, steps: int | None) -> Schedule:
        return Schedule(run.settings()["steps"], snapshot_every=0, snapshot_seconds=SECONDS_BETWEEN_SNAPSHOTS)

    def trainer(self, run: Run, schedule: Schedule) -> Trainer:
        return _Trainer(self._pretrained, self.inputs, run)
