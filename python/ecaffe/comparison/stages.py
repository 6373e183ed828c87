"""The trainings of a comparison: stages x seeds.

The dense net trains on from the baseline, so it has had more steps. The control is the baseline
trained for those same steps on the same batches: only against it do dense and dpoa show what density bought.
"""

import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path

from ecaffe.comparison.conclusion import conclude
from ecaffe.comparison.results import Comparison
from ecaffe.tasks.task import Task
from ecaffe.training.fine_tuning import Trainer
from ecaffe.training.recipe import Recipe
from ecaffe.training.run import Run
from ecaffe.training.sampling import stage_seed

SAME_TIME = "control-same-time"


@dataclass(frozen=True)
class Design:
    baseline: Recipe
    output_stride: int
    extra_steps: int
    recipes: Sequence[str | None] = (None,)  # the first is that of the stage 'dense'
    seeds: int = 1
    same_time: bool = False  # adds a control that trains for as many seconds as the dense net


def _further_seed(folder: Path, seed: int) -> int:
    """Stages that 0.1.0 began took the next seed, and so must the rest of their folder."""
    stages = [Run(folder / name) for name in ("control", "dense")]
    return (
        seed + 1 if any(run.is_started and "contents" not in run.settings() for run in stages) else stage_seed(seed, 1)
    )


def _stages(design: Design, folder: Path, seed: int) -> dict[str, Recipe]:
    first = design.baseline
    further = Recipe(
        steps=design.extra_steps,
        batch=first.batch,
        crop=first.crop,
        backbone=str(folder / "baseline"),
        rate=first.rate / 2,
        seed=_further_seed(folder, seed),
    )
    stages = {"baseline": replace(first, seed=seed), "control": further}
    for index, recipe in enumerate(design.recipes):
        name = f"dense-{recipe}" if index else "dense"
        stages[name] = replace(further, output_stride=design.output_stride, recipe=recipe)
    return stages


def _steps_in_same_time(runs: dict[str, Run], run: Run) -> int:
    if run.is_started:
        return int(run.settings()["steps"])
    dense, control = (statistics.median(x["seconds"] for x in runs[name].history()) for name in ("dense", "control"))
    return round(len(runs["dense"].history()) * max(dense / max(control, 1e-4), 1))


def _train_seed(trainer: Trainer[Task], design: Design, folder: Path, seed: int) -> dict[str, Run]:
    stages = _stages(design, folder, seed)
    runs = {name: Run(folder / name) for name in stages}
    for name, recipe in stages.items():
        trainer.by_recipe(runs[name], recipe)
    if design.same_time:
        run = Run(folder / SAME_TIME)
        trainer.by_recipe(run, replace(stages["control"], steps=_steps_in_same_time(runs, run)))
        runs[SAME_TIME] = run
    return runs


def compare(trainer: Trainer[Task], out: Path, design: Design) -> Comparison:
    """The first seed's stages are folders of `out`, and each other's are in seed-N/."""
    first = design.baseline
    seeds = range(first.seed, first.seed + design.seeds)
    trained = {
        seed: _train_seed(trainer, design, out / f"seed-{seed}" if seed > first.seed else out, seed) for seed in seeds
    }
    recipe = trained[first.seed]["dense"].settings().get("recipe", "paper")
    head = f" with the {first.head}s head" * ("head" in trainer.task.options)
    summary = (
        f"The baseline, {Path(first.backbone).name}{head}, takes {first.steps} steps. From its weights, the control "
        f"and the dense net (output stride {design.output_stride}, recipe {recipe}) "
        f"each take {design.extra_steps} more."
    )
    if design.same_time:
        steps = ", ".join(str(len(runs[SAME_TIME].history())) for runs in trained.values())
        summary += f" In the dense net's time, a second control takes {steps}."
    settings = asdict(first) | {
        "output_stride": design.output_stride,
        "extra_steps": design.extra_steps,
        "recipe": recipe,
        "seeds": design.seeds,
    }
    return conclude(trainer, trained, out, settings, summary)
