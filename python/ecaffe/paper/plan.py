"""How many steps each training of an experiment takes, and what all of it will cost.

The costs come from a rehearsal: a few real steps and predictions, on this machine and the experiment's own images.
"""

import shutil
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, NonNegativeFloat

from ecaffe import json_files
from ecaffe.caffe.engine import CaffeEngine
from ecaffe.caffe.graph.schema import copy_of
from ecaffe.caffe.training import needs, solver_training
from ecaffe.caffe.training.own_solver import OwnSolver
from ecaffe.datasets.data_set import Item, with_splits
from ecaffe.errors import EcaffeError
from ecaffe.files import Progress, duration, quietly
from ecaffe.geometry import Size, shrunk_size
from ecaffe.images import charts, decoding
from ecaffe.paper.experiment import Experiment
from ecaffe.training import loop
from ecaffe.training.engine import Needs
from ecaffe.training.job import Job
from ecaffe.training.run import Run

Kind = Literal["original", "dense"]

_FILE = "plan.json"
_SURVEYED = 200  # images, for their sizes
_REHEARSED_STEPS = 4  # the first allocates, and is not counted
_REHEARSED_PREDICTIONS = 3


@dataclass
class Training:
    kind: Kind
    own: OwnSolver


@dataclass(frozen=True)
class Scoring:
    """A net that is loaded, and run on so many images."""

    kind: Kind
    images: int


@dataclass
class Rehearsal:
    """A training that stands for all of its kind."""

    own: OwnSolver
    weights: Path
    new: Sequence[str]


@dataclass(frozen=True)
class Cost:
    """In seconds."""

    step: NonNegativeFloat
    training: NonNegativeFloat  # what a training takes beside its steps: reading, writing and checking weights
    image: NonNegativeFloat
    loading: NonNegativeFloat  # of a net that predicts


@dataclass
class _Stored:
    """plan.json."""

    timed_on: str = ""
    costs: dict[str, Cost] = field(default_factory=dict)
    hours: NonNegativeFloat | None = None
    share: Annotated[float, Field(gt=0, le=1)] = 1  # of the solvers' max_iter
    steps: dict[str, int] = field(default_factory=dict)  # for the reader: they follow from the share
    options: dict[str, int | None] = field(default_factory=dict)  # that the trainings were started with

    def write(self, path: Path) -> None:
        json_files.write(path, asdict(self))

    @classmethod
    def read(cls, path: Path) -> "_Stored":
        if not path.exists():
            return cls()
        advice = "Repair it; or delete it, and the schedule is fitted again."
        return json_files.read(path, cls, "an experiment's plan", advice)


def _binding_options(given: Experiment) -> dict[str, int | None]:
    return {name: given.options[name] for name in ("longest", "batch") if name in given.options}


def require_same_options(given: Experiment) -> None:
    """A run would refuse them too, but could name only the digest of its net."""
    then = _Stored.read(given.out / _FILE).options
    for name, value in _binding_options(given).items():
        if then.get(name, value) != value:
            was = f"with --{name} {then[name]}" if then[name] else f"without --{name}"
            raise EcaffeError(f"{given.out}: it was started {was}. Repeat that to resume it, or give another --out.")


def image_sizes(items: Sequence[Item], longest: int = 0) -> dict[int, Size]:
    """Of evenly spread items, by their index."""
    indices = np.unique(np.linspace(0, len(items) - 1, _SURVEYED).astype(int))
    return {int(index): shrunk_size(decoding.size_of(items[index][0]), longest) for index in indices}


def typical_item(items: Sequence[Item], longest: int = 0) -> Item:
    """The one whose area is nearest to the mean."""
    areas = {index: height * width for index, (height, width) in image_sizes(items, longest).items()}
    mean = statistics.fmean(areas.values())
    return items[min(areas, key=lambda index: abs(areas[index] - mean))]


def seconds_for(work: Callable[[], object]) -> float:
    """The median of a few calls, once it is warm."""
    work()
    seconds = []
    for _ in range(_REHEARSED_PREDICTIONS):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


def _rehearse(engine: CaffeEngine, job: Job, rehearsal: Rehearsal, given: Experiment) -> Cost:
    item = typical_item(job.data.train, rehearsal.own.sampling.longest)
    data = with_splits(job.data, [item], [item])
    data.notes = []
    job = Job(job.task, data, job.folder, quietly)
    own = replace(rehearsal.own, solver=copy_of(rehearsal.own.solver))
    own.solver.max_iter = _REHEARSED_STEPS
    own.solver.base_lr /= 1000  # it must not diverge; but at 0 the kernels would skip the zeros of a new layer
    run = Run(given.out / ".rehearsal", engine.name)
    shutil.rmtree(run.folder, ignore_errors=True)  # of a command that was killed
    try:
        started = time.perf_counter()
        loop.train(solver_training.method(job, run, own, rehearsal.weights, rehearsal.new, given.precision), run)
        trained = time.perf_counter()
        predict = job.task.predictor(engine.model(job.task, run))
        loaded = time.perf_counter()
        step = statistics.median(entry["seconds"] for entry in run.history()[1:])
    finally:
        shutil.rmtree(run.folder, ignore_errors=True)
    return Cost(
        step=step,
        training=max(trained - started - _REHEARSED_STEPS * step, 0),
        image=seconds_for(lambda: predict(data.load(item)[0])),
        loading=loaded - trained,
    )


class StepPlan:
    """`schedule` sets each training's max_iter: from --steps, from --hours, or as an earlier command fitted it."""

    def __init__(
        self, given: Experiment, job: Job, trainings: Mapping[str, Training], scorings: Sequence[Scoring]
    ) -> None:
        self._given = given
        self._job = job
        self._trainings = trainings
        self._scorings = scorings
        self._path = given.out / _FILE
        self._stored = _Stored.read(self._path)

    def _cost(self, kind: Kind) -> Cost:
        return self._stored.costs[kind]

    def _time(self, rehearsals: Mapping[Kind, Rehearsal]) -> None:
        engine = CaffeEngine(self._given.precision)
        sampling = rehearsals["dense"].own.sampling
        timed_on = f"{engine.training_device()}; batch {sampling.batch}, longest side {sampling.longest or 'any'}"
        if self._stored.timed_on == timed_on and self._stored.costs.keys() == rehearsals.keys():
            return
        self._given.say("Timing a few steps of the original and the dense net.")
        charts.curves({1: 0}, {}, "", None)  # the first chart loads Matplotlib, which is no cost of each training
        costs = {kind: _rehearse(engine, self._job, one, self._given) for kind, one in rehearsals.items()}
        self._stored.costs = dict(costs.items())
        self._stored.timed_on = timed_on
        self._stored.write(self._path)

    def _step_seconds(self) -> dict[str, float]:
        """For all the steps of each training."""
        return {name: x.own.solver.max_iter * self._cost(x.kind).step for name, x in self._trainings.items()}

    def _other_seconds(self) -> float:
        trainings = sum(self._cost(training.kind).training for training in self._trainings.values())
        return trainings + sum(self._cost(x.kind).loading + x.images * self._cost(x.kind).image for x in self._scorings)

    def _fit(self, hours: float) -> None:
        """Every training keeps the same share of its solver's steps. A schedule is never lengthened."""
        stored = self._stored
        is_in_use = stored.hours is not None
        if is_in_use and hours < (stored.hours or 0):
            raise EcaffeError(
                f"{self._given.out}: its schedule was fitted with --hours {stored.hours:g}. Give those or more, or "
                "another --out."
            )
        other = self._other_seconds() + self._given.seconds_so_far()
        if other >= 3600 * hours:
            raise EcaffeError(
                f"--hours is {hours:g}, and scoring and saving alone take {duration(other)} here. Give more hours, "
                "or leave out rows with --without."
            )
        share = min((3600 * hours - other) / max(sum(self._step_seconds().values()), 1e-9), 1)
        stored.share = max(share, stored.share) if is_in_use else share
        stored.hours = hours

    def schedule(self, rehearsals: Mapping[Kind, Rehearsal]) -> None:
        given = self._given
        stored = self._stored
        self._time(rehearsals)
        if given.hours and given.hours != stored.hours:
            self._fit(given.hours)
        for training in self._trainings.values():
            solver = training.own.solver
            solver.max_iter = given.steps or max(int(stored.share * solver.max_iter), 1)
            if stored.share < 1 and solver.lr_policy in ("step", "multistep"):  # its steps down are out of reach
                solver.lr_policy = "poly"
                solver.power = 1
        stored.steps = {name: training.own.solver.max_iter for name, training in self._trainings.items()}
        stored.options = _binding_options(given)
        # Only once a run has accepted the command, so that a refused one changes no schedule.
        self._job.on_accepted = lambda run: stored.write(self._path)

    def announce(self) -> None:
        job = self._job
        trainings = self._trainings.values()
        longest = next(iter(trainings)).own.sampling.longest
        largest = max(image_sizes(job.data.train, longest).values(), key=lambda size: size[0] * size[1])
        each = [needs.of_training(training.own, largest) for training in trainings]
        steps = ", ".join(f"{name} {count:,}" for name, count in self._stored.steps.items())
        seconds = sum(self._step_seconds().values()) + self._other_seconds()
        self._given.say(f"steps: {steps}")
        self._given.say(
            f"Expect about {duration(seconds)} in all, {Needs.together(each).text()}. "
            "Finished downloads and trainings are not run again."
        )

    def progress(self) -> Progress:
        """It also counts, in thousandths, how far all the trainings are together."""
        return with_total(self._given.progress, self._step_seconds())


def with_total(progress: Progress, costs: Mapping[str, float]) -> Progress:
    """`costs` has the trainings in their order."""
    names = list(costs)
    whole = max(sum(costs.values()), 1e-9)

    def report(what: str, done: int, total: int) -> None:
        progress(what, done, total)
        name = what.removeprefix("training ")
        if name in costs:
            spent = sum(costs[earlier] for earlier in names[: names.index(name)]) + costs[name] * done / total
            progress("all trainings (thousandths)", round(1000 * spent / whole), 1000)

    return report
