"""Scores the trained stages of every seed, each at the densities of interest, and writes the report."""

import statistics
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from ecaffe import files, images, ranks
from ecaffe.arrays import ImageArray
from ecaffe.errors import EcaffeError
from ecaffe.images import charts
from ecaffe.images.panels import panels
from ecaffe.records import Record
from ecaffe.tasks.model import TaskPredictor
from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.training.comparison import bootstrap
from ecaffe.training.comparison.judge import Contestant, Judge
from ecaffe.training.comparison.results import Comparison, Density, examples_of, write_report
from ecaffe.training.engine import Engine
from ecaffe.training.job import Job
from ecaffe.training.run import Run

TIMED_ROUNDS = 3
ONE_SEED = "The intervals resample the scored images; they do not cover the luck of a training run."
MANY_SEEDS = "Scores are means over {} seeds. The intervals cover the scored images and the luck of training."


@dataclass(frozen=True)
class Stage:
    role: Literal["baseline", "control", "dense", "dpoa"]
    variant: str = ""  # another recipe, or another length

    @property
    def name(self) -> str:
        return f"{self.role}-{self.variant}" if self.variant else self.role


BASELINE = Stage("baseline")
CONTROL = Stage("control")
DENSE = Stage("dense")
DPOA = Stage("dpoa")


@dataclass
class _Field:
    """One seed's nets to score, by name."""

    stages: list[Stage]
    contestants: dict[str, Contestant]
    densities: dict[tuple[str, int], str]  # which of them is a stage's weights at an output stride


def _with_dpoa(engine: Engine, runs: Mapping[Stage, Run]) -> dict[Stage, Run]:
    every = {}
    for stage, run in runs.items():
        every[stage] = run
        if stage.role == "dense":
            dpoa = replace(stage, role="dpoa")
            every[dpoa] = Run(run.folder.with_name(dpoa.name), engine.name)
            engine.copy_back(run, runs[BASELINE], every[dpoa])
    return every


def _field(engine: Engine, trained: Mapping[Stage, Run], every_density: bool) -> _Field:
    runs = _with_dpoa(engine, trained)
    field = _Field(list(runs), {stage.name: Contestant(run) for stage, run in runs.items()}, {})
    if not every_density:
        return field
    coarsest = engine.stride(runs[BASELINE])
    finest = engine.stride(runs[DENSE])
    strides = [stride for stride in range(coarsest, finest - 1, -1) if coarsest % stride == 0 and stride % finest == 0]
    known = {(CONTROL, coarsest): CONTROL, (DENSE, finest): DENSE, (DENSE, coarsest): DPOA}
    for weights, original in ((CONTROL, CONTROL), (DENSE, DPOA)):
        for stride in strides if original in runs else ():
            name = known[weights, stride].name if (weights, stride) in known else f"{weights.name} at {stride}"
            field.densities[weights.name, stride] = name
            field.contestants.setdefault(name, Contestant(runs[original], stride))
    return field


def _mean(each: Sequence[Scores], ratios: Sequence[Ratios], seconds: float) -> Scores:
    by_class = [[value for value in values if value is not None] for values in zip(*(x.by_class for x in each))]
    return replace(
        each[0],
        metrics={name: statistics.fmean(x.metrics[name] for x in each) for name in each[0].metrics},
        interval=bootstrap.over_seeds(ratios)[1],
        seconds_per_image=seconds,
        by_class=[statistics.fmean(values) if values else None for values in by_class],
        confusion=np.sum([x.confusion for x in each], 0, int).tolist(),
    )


def _times_in_turns(predictors: Mapping[int, TaskPredictor[object]], shown: Sequence[ImageArray]) -> dict[int, float]:
    """Return each warm net's median seconds. They take turns, so that a busy spell slows all alike."""
    seconds = defaultdict(list)
    for image in list(shown) * TIMED_ROUNDS:
        for key, predictor in predictors.items():
            start = time.perf_counter()
            predictor(image)
            seconds[key].append(time.perf_counter() - start)
    return {key: statistics.median(times) for key, times in seconds.items()}


def _answers_and_times(
    engine: Engine, judge: Judge, entries: Mapping[str, Contestant], shown: Sequence[ImageArray], notes: list[str]
) -> tuple[dict[str, list[object]], dict[str, float]]:
    """Predict the examples with each net, and time each architecture once: its weights do not change its time."""
    answers = {}
    strides = {}
    timed: dict[int, TaskPredictor[object]] = {}
    for name, entry in entries.items():
        try:
            predictor = judge.predictor(entry)
            answers[name] = [predictor(image) for image in shown]
        except EcaffeError as error:
            if not entry.output_stride:
                raise
            notes.append(f"The {name} is left out: {error}")
            continue
        strides[name] = entry.output_stride or engine.stride(entry.run)
        timed.setdefault(strides[name], predictor)
    seconds = _times_in_turns(timed, shown)
    return answers, {name: seconds[stride] for name, stride in strides.items()}


def _pairs(field: _Field) -> list[tuple[str, str]]:
    """The nets whose differences are reported."""
    variants = [stage for stage in field.stages if stage.variant]
    pairs = [(net, other) for net in (CONTROL, DENSE, DPOA) for other in (BASELINE, CONTROL) if net != other]
    pairs += [(stage, CONTROL) for stage in variants]
    pairs += [(net, stage) for net in (DENSE, DPOA) for stage in variants if stage.role in (net.role, "control")]
    denser = [name for (weights, _), name in field.densities.items() if weights == CONTROL.name != name]
    return [(net.name, other.name) for net, other in pairs] + [(name, CONTROL.name) for name in denser]


def conclude(
    engine: Engine,
    job: Job,
    trained: Mapping[int, Mapping[Stage, Run]],
    out: Path,
    settings: Record,
    summary: str,
    every_density: bool = True,
) -> Comparison:
    """`trained` has each seed's stages, among them the baseline and the dense net.

    With `every_density`, their weights are scored at each output stride between those two nets' as well.
    """
    task = job.task
    data = job.data
    judge = Judge(engine, job, out / "scores")
    shown = {item[0].name: data.load(item) for item in examples_of(data.val)}
    fields = {seed: _field(engine, runs, every_density) for seed, runs in trained.items()}
    first = next(iter(fields.values()))
    entries = first.contestants
    notes = list(data.notes)
    answers, seconds = _answers_and_times(engine, judge, entries, [image for image, _ in shown.values()], notes)
    scores: dict[str, list[Scores]] = defaultdict(list)
    ratios: dict[str, list[Ratios]] = defaultdict(list)
    for seed, field in fields.items():
        for name in answers:
            found = judge.score(f"{name}, seed {seed}" if len(trained) > 1 else name, field.contestants[name])
            scores[name].append(found[0])
            ratios[name].append(found[1])
    means = {name: _mean(scores[name], ratios[name], seconds[name]) for name in answers}
    nets = {name: found for name, found in means.items() if not entries[name].output_stride}
    result = Comparison(
        data=files.real(job.folder).name,
        settings=settings,
        nets=nets,
        differences=[bootstrap.difference(*pair, ratios) for pair in _pairs(first) if means.keys() >= set(pair)],
        losses={stage.name: [x["loss"] for x in run.history()] for stage, run in next(iter(trained.values())).items()},
        notes=[files.without_folders(note, [job.folder, out]) for note in notes],
        densities=[Density(*key, means[name]) for key, name in first.densities.items() if name in means],
        seeds={str(seed): {name: scores[name][i].score for name in means} for i, seed in enumerate(trained)},
    )

    def write() -> None:
        examples = []
        for index, (name, (image, truth)) in enumerate(shown.items()):
            caption, parts = task.example(image, truth, {net: answers[net][index] for net in nets}, data)
            examples.append((f"{name}  {caption}", panels(parts)))
        figures = {"Examples": examples}
        if drawn := [(net, charts.confusion(s.confusion, s.classes)) for net, s in nets.items() if s.confusion]:
            figures["Confusion, in percent of each true class"] = drawn
        for net, chart in drawn:
            images.write(out / f"confusion-{net}.png", chart)
        counts = f"{len(data.train) - len(job.held_out)} images to train on and {len(data.val)} to score."
        dpoa = "dpoa is the dense net's weights in the baseline's net."
        intervals = ONE_SEED if len(trained) == 1 else MANY_SEEDS.format(len(trained))
        write_report(result, out, task.title, f"{counts} {summary} {dpoa} {intervals}", figures)

    ranks.by_first(write)
    return result
