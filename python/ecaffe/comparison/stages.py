"""Baseline, control, dense and dpoa on one data set.

The dense net trains on from the baseline, so it has had more steps. The control is the baseline
trained for those same steps on the same batches: only against it do dense and dpoa show what density bought.
"""

import json
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ecaffe import files
from ecaffe.comparison import bootstrap, report
from ecaffe.comparison.bootstrap import Difference
from ecaffe.comparison.tables import score_tables
from ecaffe.runtime import pictures, ranks
from ecaffe.runtime.panels import panels as side_by_side
from ecaffe.tasks.scores import Scores
from ecaffe.training.fine_tuning import Trainer, copy_back
from ecaffe.training.recipe import Recipe
from ecaffe.training.run import Run

PAIRS = (
    ("control", "baseline"),
    ("dense", "baseline"),
    ("dense", "control"),
    ("dpoa", "baseline"),
    ("dpoa", "control"),
)
EXAMPLES = 4
INTERVALS = "The intervals resample the scored pictures; they do not cover the luck of a training run."


@dataclass
class Comparison:
    data: str
    settings: dict[str, Any]
    nets: dict[str, Scores]
    differences: list[Difference]
    losses: dict[str, list[float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def tables(self) -> dict[str, report.Table]:
        return score_tables(self.nets, self.differences)


def examples_of(items: list[Any]) -> list[Any]:
    return [items[index] for index in np.unique(np.linspace(0, len(items) - 1, EXAMPLES).astype(int))]


def write_report(result: Comparison, out: Path, title: str, summary: str, figures: report.Figures) -> None:
    start = len(result.losses.get("baseline", ()))
    curves = {name: (0 if name == "baseline" else start, values) for name, values in result.losses.items()}
    files.write(out / "report.json", json.dumps(asdict(result), indent=1) + "\n")
    page = report.page(f"{title}: {result.data}", [summary, *result.notes], result.tables(), curves, figures)
    files.write(out / "report.html", page)


def conclude(
    trainer: Trainer, trained: dict[str, Run], out: Path, settings: dict[str, Any], summary: str
) -> Comparison:
    """Make dpoa, score every net, and write the report."""
    task, data, runs = trainer.task, trainer.data, trained | {"dpoa": Run(out / "dpoa")}
    copy_back(runs["dense"], runs["baseline"].net, runs["dpoa"])
    shown = {item[0].name: data.load(item) for item in examples_of(data.val)}
    answers: dict[str, dict[str, Any]] = {name: {} for name in shown}
    scored = {}
    for net, run in runs.items():
        model = task.model_of(run)
        scored[net] = bootstrap.scored(task, model, data, partial(trainer.progress, f"evaluating {net}"))
        for name, (picture, _) in shown.items():
            answers[name][net] = model(picture)
    result = Comparison(
        files.real(trainer.folder).name,
        settings,
        {net: scores for net, (scores, _) in scored.items()},
        [bootstrap.difference(*pair, scored) for pair in PAIRS if runs.keys() >= set(pair)],
        {net: [entry["loss"] for entry in run.history()] for net, run in trained.items()},
        list(data.notes),
    )

    def write() -> None:
        examples = {name: task.example(x, truth, answers[name], data) for name, (x, truth) in shown.items()}
        figures = {"Examples": [(f"{name}  {said}", side_by_side(panels)) for name, (said, panels) in examples.items()]}
        if drawn := [(net, report.confusion(s.confusion, s.classes)) for net, s in result.nets.items() if s.confusion]:
            figures["Confusion, in percent of each true class (a row)"] = drawn
        for net, image in drawn:
            pictures.write(out / f"confusion-{net}.png", image)
        counts = f"{len(data.train)} pictures to train on and {len(data.val)} to score."
        dpoa = "dpoa is the dense net's weights in the baseline's net."
        write_report(result, out, task.title, f"{counts} {summary} {dpoa} {INTERVALS}", figures)

    ranks.by_first(write)
    return result


def compare(trainer: Trainer, out: Path, recipe: Recipe, extra_steps: int) -> Comparison:
    further = Recipe(
        extra_steps, recipe.batch, recipe.crop, str(out / "baseline"), rate=recipe.rate / 2, seed=recipe.seed + 1
    )
    recipes = {
        "baseline": replace(recipe, output_stride=None),
        "control": further,
        "dense": replace(further, output_stride=recipe.output_stride),
    }
    runs = {name: Run(out / name) for name in recipes}
    for name, stage in recipes.items():
        trainer.by_recipe(runs[name], stage)
    head = f" with the {recipe.head}s head" * ("head" in trainer.task.options)
    summary = (
        f"The baseline, {Path(recipe.backbone).name}{head}, takes {recipe.steps} steps. From its weights, the "
        f"control and the dense net (output stride {recipe.output_stride}) each take {extra_steps} more."
    )
    return conclude(trainer, runs, out, asdict(recipe) | {"extra_steps": extra_steps}, summary)
