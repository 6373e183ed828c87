"""Scores the trained stages of every seed, each at the densities of interest, and writes the report."""

import json
import statistics
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ecaffe import files
from ecaffe.comparison import bootstrap, charts
from ecaffe.comparison.results import Comparison, Density, examples_of, write_report
from ecaffe.datasets import splits
from ecaffe.errors import EcaffeError
from ecaffe.graph import prototxt
from ecaffe.runtime import pictures, ranks
from ecaffe.runtime.panels import panels
from ecaffe.runtime.pictures import Picture
from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.tasks.task import Model, Task, coarsest_stride
from ecaffe.training.fine_tuning import Trainer, copy_back
from ecaffe.training.run import Run

TIMED_ROUNDS = 3
ONE_SEED = "The intervals resample the scored pictures; they do not cover the luck of a training run."
MANY_SEEDS = "Scores are means over {} seeds. The intervals cover the scored pictures and the luck of training."


@dataclass(frozen=True)
class Entry:
    """A net to score: a folder's, or its weights at another output stride."""

    run: Run
    output_stride: int | None = None


def _entries(runs: Mapping[str, Run]) -> tuple[dict[str, Entry], dict[tuple[str, int], str]]:
    """The nets, with each dense stage's dpoa made; and which of them is each stage's at each output stride."""
    entries = {}
    for name, run in runs.items():
        entries[name] = Entry(run)
        if name.startswith("dense"):
            dpoa = Run(run.folder.with_name(name.replace("dense", "dpoa")))
            copy_back(run, runs["baseline"].net, dpoa)
            entries[dpoa.folder.name] = Entry(dpoa)
    coarsest, finest = (coarsest_stride(prototxt.read(runs[name].net)) for name in ("baseline", "dense"))
    strides = [stride for stride in range(coarsest, finest - 1, -1) if coarsest % stride == 0 and stride % finest == 0]
    densities = {}
    for weights, original in (("control", "control"), ("dense", "dpoa")):
        for stride in strides if original in entries else ():
            known = original if stride == coarsest else "dense" if (weights, stride) == ("dense", finest) else None
            densities[weights, stride] = known or f"{weights} at {stride}"
            entries.setdefault(densities[weights, stride], Entry(entries[original].run, stride))
    return entries, densities


class _Judge:
    """Scores are kept in a folder, by the content of the net, its weights and the pictures."""

    def __init__(self, trainer: Trainer[Task], folder: Path) -> None:
        self.trainer, self.folder = trainer, folder
        data = trainer.data
        self.data_digest = splits.content_digest(data.val) + json.dumps(trainer.task.record(data)) + version("ecaffe")

    def _path(self, entry: Entry) -> Path:
        contents = [files.content_digest(path).hex() for path in (entry.run.net, entry.run.weights)]
        return self.folder / f"{files.digest(f'{contents} {entry.output_stride} {self.data_digest}')}.json"

    def _kept(self, path: Path) -> tuple[Scores, Ratios] | None:
        with suppress(OSError, ValueError, TypeError, KeyError):  # a damaged file is made again
            stored = json.loads(path.read_text())
            return Scores(**stored["scores"]), np.array(stored["ratios"], float)
        return None

    def model(self, entry: Entry) -> Model:
        return self.trainer.task.model_of(entry.run, entry.output_stride)

    def score(self, title: str, entry: Entry) -> tuple[Scores, Ratios]:
        path = self._path(entry)
        if kept := ranks.by_first(partial(self._kept, path)):
            return kept
        trainer = self.trainer
        scores, ratios = trainer.task.score(
            self.model(entry), trainer.data, partial(trainer.progress, f"evaluating {title}")
        )
        ranks.by_first(partial(files.write, path, json.dumps({"scores": asdict(scores), "ratios": ratios.tolist()})))
        return scores, ratios


def _mean(each: Sequence[Scores], ratios: Sequence[Ratios], seconds: float) -> Scores:
    by_class = [[value for value in values if value is not None] for values in zip(*(x.by_class for x in each))]
    return replace(
        each[0],
        metrics={name: statistics.fmean(x.metrics[name] for x in each) for name in each[0].metrics},
        interval=bootstrap.over_seeds(ratios)[1],
        seconds_per_picture=seconds,
        by_class=[statistics.fmean(values) if values else None for values in by_class],
        confusion=np.sum([x.confusion for x in each], 0, int).tolist(),
    )


def _answers(model: Model, shown: Sequence[Picture]) -> tuple[list[Any], float]:
    """What the model says of each picture, and its median time once it is warm."""
    answers, seconds = [model(picture) for picture in shown], []
    for picture in list(shown) * TIMED_ROUNDS:
        start = time.perf_counter()
        model(picture)
        seconds.append(time.perf_counter() - start)
    return answers, statistics.median(seconds)


def _pairs(names: Sequence[str]) -> list[tuple[str, str]]:
    pairs = [(net, other) for net in ("control", "dense", "dpoa") for other in ("baseline", "control") if net != other]
    pairs += [(name, "control") for name in names if name.startswith(("control at", "control-", "dense-", "dpoa-"))]
    pairs += [(net, name) for net in ("dense", "dpoa") for name in names if name.startswith((f"{net}-", "control-"))]
    return [pair for pair in pairs if set(pair) <= set(names)]


def conclude(
    trainer: Trainer[Task], trained: Mapping[int, Mapping[str, Run]], out: Path, settings: dict[str, Any], summary: str
) -> Comparison:
    """`trained` has each seed's stages, among them 'baseline' and 'dense'."""
    task, data, judge = trainer.task, trainer.data, _Judge(trainer, out / "scores")
    shown = {item[0].name: data.load(item) for item in examples_of(data.val)}
    planned = {seed: _entries(runs) for seed, runs in trained.items()}
    entries, densities = next(iter(planned.values()))
    answers, seconds, notes = {}, {}, list(data.notes)
    for name, entry in entries.items():
        try:
            answers[name], seconds[name] = _answers(judge.model(entry), [picture for picture, _ in shown.values()])
        except EcaffeError as error:
            if not entry.output_stride:
                raise
            notes.append(f"The {name} is left out: {error}")
    scores: dict[str, list[Scores]] = defaultdict(list)
    ratios: dict[str, list[Ratios]] = defaultdict(list)
    for seed, (own_entries, _) in planned.items():
        for name in answers:
            found = judge.score(f"{name}, seed {seed}" if len(trained) > 1 else name, own_entries[name])
            scores[name].append(found[0])
            ratios[name].append(found[1])
    means = {name: _mean(scores[name], ratios[name], seconds[name]) for name in answers}
    nets = {name: found for name, found in means.items() if not entries[name].output_stride}
    result = Comparison(
        data=files.real(trainer.folder).name,
        settings=settings,
        nets=nets,
        differences=[bootstrap.difference(*pair, ratios) for pair in _pairs(list(means))],
        losses={name: [x["loss"] for x in run.history()] for name, run in next(iter(trained.values())).items()},
        notes=notes,
        densities=[Density(*key, means[name]) for key, name in densities.items() if name in means],
        seeds={str(seed): {name: scores[name][i].score for name in means} for i, seed in enumerate(trained)},
    )

    def write() -> None:
        examples = []
        for index, (name, (picture, truth)) in enumerate(shown.items()):
            said, parts = task.example(picture, truth, {net: answers[net][index] for net in nets}, data)
            examples.append((f"{name}  {said}", panels(parts)))
        figures = {"Examples": examples}
        if drawn := [(net, charts.confusion(s.confusion, s.classes)) for net, s in nets.items() if s.confusion]:
            figures["Confusion, in percent of each true class"] = drawn
        for net, image in drawn:
            pictures.write(out / f"confusion-{net}.png", image)
        counts = f"{len(data.train)} pictures to train on and {len(data.val)} to score."
        dpoa = "dpoa is the dense net's weights in the baseline's net."
        intervals = ONE_SEED if len(trained) == 1 else MANY_SEEDS.format(len(trained))
        write_report(result, out, task.title, f"{counts} {summary} {dpoa} {intervals}", figures)

    ranks.by_first(write)
    return result
