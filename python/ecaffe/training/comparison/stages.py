"""The trainings of a comparison: stages x seeds.

The dense net trains on from the baseline, so it has had more steps. The control is the baseline
trained for those same steps on the same batches: only against it do dense and dpoa show what density bought.
"""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path

from ecaffe import files
from ecaffe.tasks.sampling import stage_seed
from ecaffe.training import loop
from ecaffe.training.comparison.conclusion import BASELINE, CONTROL, DENSE, Stage, conclude
from ecaffe.training.comparison.results import Comparison
from ecaffe.training.engine import Engine, Needs
from ecaffe.training.hyperparameters import Hyperparameters
from ecaffe.training.job import Job
from ecaffe.training.run import Run

FILES = ("report.*", "densities.png", "confusion-*.png", "scores", "dpoa*", "seed-*")  # beside its runs
SAME_TIME = Stage("control", "same-time")


@dataclass(frozen=True)
class Design:
    baseline: Hyperparameters
    output_stride: int
    extra_steps: int
    recipes: Sequence[str | None] = (None,)  # the first is that of the stage 'dense'
    seeds: int = 1
    same_time: bool = False  # adds a control that trains for as many seconds as the dense net


def _further(design: Design, baseline: Run, seed: int) -> Hyperparameters:
    """The stages of one folder share their batches, so a new one takes the seed of any that has started."""
    siblings = (Run(baseline.folder.with_name(stage.name)) for stage in (CONTROL, DENSE))
    return replace(
        design.baseline,
        steps=design.extra_steps,
        backbone=str(baseline.folder),
        weights=None,
        head=Hyperparameters.head,
        new=(),
        rate=baseline.settings()["rate"] / 2,
        seed=next((run.settings()["seed"] for run in siblings if run.is_started), stage_seed(seed, 1)),
    )


def _steps_in_same_time(runs: dict[Stage, Run], run: Run) -> int:
    dense, control = (statistics.median([x["seconds"] for x in runs[s].history()] or [0]) for s in (DENSE, CONTROL))
    if run.is_started and run.settings()["steps"] >= runs[DENSE].finished_steps and not runs[DENSE].has_trained_on:
        return int(run.settings()["steps"])
    steps = round(runs[DENSE].finished_steps * max(dense / max(control, 1e-4), 1))
    return max(steps, run.settings()["steps"] if run.is_started else 0)


def _train_seed(engine: Engine, job: Job, design: Design, folder: Path, seed: int) -> dict[Stage, Run]:
    runs = {BASELINE: Run(folder / BASELINE.name, engine.name)}
    loop.train(engine.method(job, runs[BASELINE], replace(design.baseline, seed=seed)), runs[BASELINE])
    further = _further(design, runs[BASELINE], seed)

    def train(stage: Stage, params: Hyperparameters) -> None:
        runs[stage] = Run(folder / stage.name, engine.name)
        loop.train_after(runs[BASELINE], partial(engine.method, job, runs[stage], params), runs[stage])

    train(CONTROL, further)
    for index, recipe in enumerate(design.recipes):
        train(
            Stage("dense", recipe or "") if index else DENSE,
            replace(further, output_stride=design.output_stride, recipe=recipe),
        )
    if design.same_time:
        train(SAME_TIME, replace(further, steps=_steps_in_same_time(runs, Run(folder / SAME_TIME.name))))
    return runs


def _announce_needs(engine: Engine, job: Job, out: Path, design: Design, say: Callable[[str], None]) -> None:
    """A dense net that cannot fit is refused here, and not after the baseline has trained."""
    control = replace(design.baseline, steps=design.extra_steps)
    trainings = [design.baseline, control]
    trainings += [replace(control, output_stride=design.output_stride, recipe=name) for name in design.recipes]
    if design.same_time:
        trainings.append(design.baseline)
    each = engine.needs(job, Run(out / BASELINE.name, engine.name), trainings)
    if each:
        say(f"needs: about {Needs.together(design.seeds * each).text()}")


def compare(engine: Engine, job: Job, out: Path, design: Design, say: Callable[[str], None]) -> Comparison:
    """The first seed's stages are folders of `out`, and each other's are in seed-N/."""
    _announce_needs(engine, job, out, design, say)
    first = design.baseline
    folders = {seed: out / f"seed-{seed}" for seed in range(first.seed, first.seed + design.seeds)} | {first.seed: out}
    trained = {seed: _train_seed(engine, job, design, folder, seed) for seed, folder in folders.items()}
    recipe = trained[first.seed][DENSE].settings()["recipe"]
    head = f" with the {first.head}s head" if "head" in job.task.options else ""
    summary = (
        f"The baseline, {Path(first.backbone).name}{head}, takes {first.steps} steps. From its weights, the control "
        f"and the dense net (output stride {design.output_stride}, recipe {recipe}) "
        f"each take {design.extra_steps} more."
    )
    if design.same_time:
        steps = ", ".join(str(runs[SAME_TIME].finished_steps) for runs in trained.values())
        summary += f" In the dense net's time, a second control takes {steps}."
    settings = asdict(first) | {
        "backbone": Path(first.backbone).name,
        "weights": first.weights and Path(first.weights).name,
        "engine": engine.name,
        "rate": trained[first.seed][BASELINE].settings()["rate"],
        "output_stride": design.output_stride,
        "extra_steps": design.extra_steps,
        "recipe": recipe,
        "seeds": design.seeds,
    }
    paths = [first.backbone, first.weights or out]
    job.data.notes[:] = [files.without_folders(note, paths) for note in job.data.notes]
    return conclude(engine, job, trained, out, settings, summary)
