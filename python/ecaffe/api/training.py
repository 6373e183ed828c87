"""The verbs that train: train and compare."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ecaffe import ranks
from ecaffe.api.arguments import Bands, Say, Written, band_numbers, names, silently
from ecaffe.api.choosing import engine_named, engine_to_train, task_named
from ecaffe.api.data_inspection import draw_contact_sheet, layout_choices
from ecaffe.datasets.layouts.layout import AmbiguousLayout, Choices
from ecaffe.errors import EcaffeError, verb
from ecaffe.files import AnyPath, Progress, quietly
from ecaffe.images.reading import PixelScale
from ecaffe.tasks.task import SomeTask, Source
from ecaffe.training import loop
from ecaffe.training import recipe as recipes
from ecaffe.training.comparison import stages
from ecaffe.training.comparison.results import Comparison
from ecaffe.training.engine import Engine
from ecaffe.training.job import Job, held_out_count
from ecaffe.training.recipe import Recipe
from ecaffe.training.run import Run

# The decay is a penalty on the head's weights. Without it, a head on few images scores several points less.
_FROZEN = {
    "segment": {"steps": 1000, "batch": 4096, "decay": 4e-3, "longest": 1024},
    "classify": {"steps": 500, "batch": 256, "decay": 4e-3},
}


def _given(**options: object) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _recipe(task: SomeTask, new: str | Collection[str], given: dict[str, Any]) -> Recipe:
    defaults: dict[str, Any] = dict(task.schedule)
    if given.get("optimizer") == "adamw":
        defaults["decay"] = recipes.ADAMW_DECAY
    if given.get("freeze"):
        defaults |= _FROZEN.get(task.name, {})
        for name in given.keys() & {"colour", "rotate", "recipe", *["crop"] * (task.name == "segment")}:
            raise EcaffeError(f"--freeze computes each whole image's features once, so --{name} has no use with it.")
    elif "longest" in given:
        raise EcaffeError("--longest is for --freeze. Fine-tuning works on crops: leave it out.")
    if "recipe" in given and "output_stride" not in given:
        raise EcaffeError("--recipe says how a dense net learns. Add --output-stride N, or leave it out.")
    paths: dict[str, str] = {name: str(given[name]) for name in ("backbone", "weights") if name in given}
    settings: dict[str, Any] = {**defaults, **given, **paths}
    return Recipe(new=tuple(names(new)), **settings)


def _steps_for(epochs: float | None, steps: int | None, job: Job, batch: int) -> int | None:
    if epochs is None:
        return steps
    if steps is not None or not 0 < epochs < math.inf:
        raise EcaffeError("Give --steps, or --epochs above 0; not both.")
    return math.ceil(epochs * (len(job.data.train) - job.held_out) / (batch * ranks.count()))


def _fitted(
    recipe: Recipe, job: Job, epochs: float | None, steps: int | None, class_weights: str | Sequence[float] | None
) -> Recipe:
    """With what depends on the data."""
    if epochs is not None and recipe.freeze:
        raise EcaffeError("--freeze computes each image's features once, and its head takes seconds. Give --steps.")
    steps = _steps_for(epochs, steps, job, recipe.batch) or recipe.steps
    return replace(recipe, steps=steps, class_weights=recipes.class_weights(class_weights, job.data.summary))


def _job(
    task: SomeTask, source: Source, first: Run, hold_out: float | None, usual: float | None, progress: Progress
) -> Job:
    """`first` is the first run that it will train. With no `hold_out`, a new run takes the `usual` one."""
    record = first.record() if first.is_started else None
    if record and record.first_format == 1:  # 0.1.0 scaled no image, and took any set in VOC's folders for VOC
        classes = record.settings.get("classes") if source.classes is None else source.classes
        source = replace(source, pixel_scale=PixelScale(), classes=classes)
    try:
        data = task.open(source, progress)
    except AmbiguousLayout:
        if not record or source.choices.record():
            raise
        # The run may be older than that error. Its digest of the labels shows whether this reading is its own.
        data = task.open(replace(source, choices=Choices(first_that_fits=True)), progress)
    if record and hold_out is None:
        return Job(task, data, source.folder, progress, min(record.settings["held_out"], len(data.train) - 1))
    return Job(
        task,
        data,
        source.folder,
        progress,
        held_out_count(usual if hold_out is None else hold_out, task, len(data.train)),
    )


def _prepare(job: Job, engine: Engine, validate_every: int | None, say: Say) -> None:
    """The job then says what it has read, before its first step."""
    if validate_every is not None and (validate_every < 1 or not job.held_out):
        raise EcaffeError("--validate-every needs a number from 1, and images to validate on. Add --hold-out 0.1.")

    def report(run: Run) -> None:
        if not run.contact_sheet.exists():
            draw_contact_sheet(job.task, job.data, run.contact_sheet)
        job.data.summary.contact_sheet = run.contact_sheet
        job.before_steps = lambda run: None
        say(job.data.summary.text())
        if job.held_out:
            say(f"held out: {job.held_out:,} of the training images, to validate on (--hold-out)")
        say(f"device: {engine.training_device()}")

    job.before_steps, job.validate_every = report, validate_every


def _require_recipes(engine: Engine, task: SomeTask, wanted: Collection[str]) -> None:
    known = engine.recipes(task)
    if strange := [name for name in wanted if name not in known]:
        raise EcaffeError(
            f"The task '{task.name}' has no recipe '{strange[0]}' on {engine.name}. Give one of: {', '.join(known)}."
        )


@verb
def train(
    task: str,
    data: AnyPath,
    out: AnyPath,
    *,
    backbone: AnyPath | None = None,
    weights: AnyPath | None = None,
    engine: str | None = None,
    freeze: bool = False,
    longest: int | None = None,
    head: int | None = None,
    output_stride: int | None = None,
    recipe: str | None = None,
    steps: int | None = None,
    epochs: float | None = None,
    batch: int | None = None,
    crop: int | None = None,
    rate: float | None = None,
    optimizer: str | None = None,
    decay: float | None = None,
    schedule: str | None = None,
    loss: str | None = None,
    class_weights: str | Sequence[float] | None = None,
    colour: float | None = None,
    rotate: float | None = None,
    hold_out: float | None = None,
    validate_every: int | None = None,
    precision: str | None = None,
    seed: int | None = None,
    new: str | Collection[str] = (),
    classes: int | AnyPath | None = None,
    void: int | None = None,
    aligned: bool = False,
    mtcnn: AnyPath | None = None,
    bands: Bands = (),
    layout: str | None = None,
    picture_folder: AnyPath | None = None,
    mask_folder: AnyPath | None = None,
    mask_ending: str | None = None,
    solver: AnyPath | None = None,
    say: Say = silently,
    progress: Progress = quietly,
) -> Written:
    """Train in the run folder `out`, or resume there; with more `steps`, a finished run trains on.

    `output_stride` trains the dense net, and `freeze` only a head on the backbone's pixel features. With `solver`,
    that file and its net are what runs, from `weights`. The other arguments are the command's flags.
    """
    of_data = _given(classes=classes, void=void, aligned=aligned or None, mtcnn=mtcnn)
    of_recipe = _given(
        backbone=backbone, head=head, output_stride=output_stride, batch=batch, crop=crop, rate=rate, seed=seed,
        recipe=recipe, optimizer=optimizer, decay=decay, schedule=schedule, loss=loss, colour=colour, rotate=rotate,
        freeze=freeze or None, longest=longest,
    )  # fmt: skip
    of_task = _given(head=head, loss=loss, class_weights=class_weights, longest=longest)
    chosen = task_named(task, recipe=None if recipe == "paper" else recipe, **of_task, **of_data)
    how = _recipe(chosen, new, _given(weights=weights, steps=steps) | of_recipe)
    source, own = Source(data), None
    if solver:
        if of_recipe or class_weights is not None or engine not in (None, "caffe"):
            raise EcaffeError(
                "--solver may take --weights, --steps, --epochs, --hold-out and --new. Set all else in its files."
            )
        learner = engine_named("caffe", precision)
        from ecaffe.caffe.training import own_solver, starts

        own = own_solver.OwnSolver.read(solver, steps)
        source = Source.of(own.sampling)
    source = replace(source, folder=data, bands=band_numbers(bands), **of_data)
    choices = layout_choices(task, layout, picture_folder, mask_folder, mask_ending)
    source = replace(source, choices=choices) if choices.record() else source
    job = _job(chosen, source, Run(out), hold_out, 0 if own else None, progress)
    if own:
        job.held_out = job.held_out if hold_out is not None else job.held_out or own.sampling.hold_out
        own.solver.max_iter = (
            _steps_for(epochs, steps, job, own.sampling.batch * own.solver.iter_size) or own.solver.max_iter
        )
        run = Run(out, learner.name)
        start = starts.by_solver(job, run, own, weights, how.new)
    else:
        how = _fitted(how, job, epochs, steps, class_weights)
        learner = engine_to_train(engine, job, how, Run(out), precision)
        _require_recipes(learner, chosen, [recipe] if recipe else [])
        run = Run(out, learner.name)
        start = learner.start(job, run, how)
    _prepare(job, learner, validate_every, say)
    loop.train(learner, job, run, start)
    return Written(run.net, run.weights, job.data.notes)


@verb
def compare(
    task: str,
    data: AnyPath,
    out: AnyPath,
    *,
    backbone: AnyPath | None = None,
    weights: AnyPath | None = None,
    engine: str | None = None,
    head: int | None = None,
    output_stride: int = 8,
    recipe: str | Collection[str] = (),
    seeds: int = 1,
    same_time: bool = False,
    extra_steps: int | None = None,
    steps: int | None = None,
    epochs: float | None = None,
    batch: int | None = None,
    crop: int | None = None,
    rate: float | None = None,
    optimizer: str | None = None,
    decay: float | None = None,
    schedule: str | None = None,
    loss: str | None = None,
    class_weights: str | Sequence[float] | None = None,
    colour: float | None = None,
    rotate: float | None = None,
    hold_out: float | None = None,
    validate_every: int | None = None,
    precision: str | None = None,
    seed: int | None = None,
    new: str | Collection[str] = (),
    classes: int | AnyPath | None = None,
    void: int | None = None,
    aligned: bool = False,
    mtcnn: AnyPath | None = None,
    bands: Bands = (),
    layout: str | None = None,
    picture_folder: AnyPath | None = None,
    mask_folder: AnyPath | None = None,
    mask_ending: str | None = None,
    say: Say = silently,
    progress: Progress = quietly,
) -> Comparison:
    """Train and score baseline, control, dense and dpoa; write out/report.html and report.json.

    `extra_steps`, for the control and the dense net, is two fifths of `steps` by default.
    """
    of_task = _given(head=head, loss=loss, class_weights=class_weights)
    chosen = task_named(task, classes=classes, void=void, aligned=aligned, mtcnn=mtcnn, **of_task)
    of_recipe = _given(
        backbone=backbone, weights=weights, head=head, steps=steps, batch=batch, crop=crop, rate=rate, seed=seed,
        optimizer=optimizer, decay=decay, schedule=schedule, loss=loss, colour=colour, rotate=rotate,
    )  # fmt: skip
    baseline = _recipe(chosen, new, of_recipe)
    if min(seeds, output_stride) < 1:
        raise EcaffeError("seeds and output_stride must be 1 or more.")
    choices = layout_choices(task, layout, picture_folder, mask_folder, mask_ending)
    source = Source(data, classes, void, aligned, mtcnn, band_numbers(bands), choices=choices)
    first = Run(Path(out, "baseline"))
    job = _job(chosen, source, first, hold_out, 0, progress)
    baseline = _fitted(baseline, job, epochs, steps, class_weights)
    learner = engine_to_train(engine, job, baseline, first, precision)
    wanted = list(dict.fromkeys(names(recipe)))
    _require_recipes(learner, chosen, wanted)
    _prepare(job, learner, validate_every, say)
    design = stages.Design(
        baseline=baseline,
        output_stride=output_stride,
        extra_steps=extra_steps or max(baseline.steps * 2 // 5, 1),
        recipes=[*wanted] or [None],
        seeds=seeds,
        same_time=same_time,
    )
    return stages.compare(learner, job, Path(out), design, say)
