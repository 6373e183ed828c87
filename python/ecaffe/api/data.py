"""The verbs that work on data: train, evaluate, predict, compare and localize."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from ecaffe import files
from ecaffe.api.arguments import Bands, Say, Written, band_numbers, checked_size, names, silently
from ecaffe.api.each_picture import Images, Predictions, for_each
from ecaffe.api.inspection import draw_contact_sheet, layout_choices
from ecaffe.comparison import bootstrap, boxes, stages
from ecaffe.comparison.results import Comparison
from ecaffe.datasets.cub import open_boxes
from ecaffe.datasets.layouts.layout import Choices, TwoReadings
from ecaffe.errors import EcaffeError, verb
from ecaffe.files import AnyPath, Progress, quietly
from ecaffe.graph import prototxt
from ecaffe.graph.densify import Plan, densify
from ecaffe.graph.geometry import Size
from ecaffe.interop import pretrained
from ecaffe.models import backbones
from ecaffe.runtime import caffemodel, devices
from ecaffe.runtime.pictures import Reading
from ecaffe.tasks import localization
from ecaffe.tasks.registry import task_named
from ecaffe.tasks.scores import Scores
from ecaffe.tasks.task import Model, Source, Task
from ecaffe.training.fine_tuning import Trainer
from ecaffe.training.own_solver import OwnSolver
from ecaffe.training.recipe import Recipe
from ecaffe.training.run import Run


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _recipe(task: Task, new: str | Collection[str], **options: Any) -> Recipe:
    given = _given(**options)
    given.update({name: str(given[name]) for name in ("backbone", "weights") if name in given})
    return Recipe(new=tuple(names(new)), **{**task.schedule, **given})


def _model(
    task: Task, model: AnyPath, weights: AnyPath | None, output_stride: int | None, bands: Bands, **options: Any
) -> Model:
    loaded = _stored_model(task, model, weights, output_stride, **options)
    loaded.reading = replace(loaded.reading, bands=band_numbers(bands) or loaded.reading.bands)
    return loaded


def _trainer(task: Task, source: Source, first: Run, say: Say, progress: Progress) -> Trainer[Task]:
    """It says what it has read before its first step. `first` is the first run that it will train."""
    if first.is_started and "contents" not in (stored := first.settings()):
        # 0.1.0 scaled no picture, and took any set in VOC's folders for VOC.
        source = replace(
            source, reading=Reading(), classes=stored.get("classes") if source.classes is None else source.classes
        )
    try:
        data = task.open(source, progress)
    except TwoReadings:
        if not first.is_started or source.choices.record():
            raise
        # The run may be older than that error. Its digest of the labels shows whether this reading is its own.
        data = task.open(replace(source, choices=Choices(first_that_fits=True)), progress)

    def report(run: Run) -> None:
        if not run.contact_sheet.exists():
            draw_contact_sheet(task, data, run.contact_sheet)
        data.summary.contact_sheet = run.contact_sheet
        trainer.before_steps = lambda run: None
        say(data.summary.text())
        say(f"device: {devices.described()}")

    trainer = Trainer(task, data, source.folder, progress, report)
    return trainer


def _stored_model(
    task: Task, model: AnyPath, weights: AnyPath | None, output_stride: int | None, **options: Any
) -> Model:
    if output_stride is not None and output_stride < 1:
        raise EcaffeError(f"The output stride is {output_stride}. Give 1 or more.")
    run = Run(model)
    if not run.folder.is_dir() and not weights:
        raise EcaffeError(f"{model}: this is no run folder. Give one, or a prototxt with --weights.")
    if run.record.exists() and run.settings() and not weights and not run.weights.exists():
        raise EcaffeError(
            f"{model}: this run has not finished. Resume it, or give one of its snapshots with --weights."
        )
    own = {name: value for name, value in options.items() if name in (*task.options, "precision")}
    if run.folder.is_dir():
        return task.model_of(run, output_stride, weights, **own)
    net = prototxt.read(model)
    task.require_own(net)
    net = task.dense_form(net, output_stride) if output_stride else net
    return task.model(net, caffemodel.read(weights or run.weights), **own)


@verb
def train(
    task: str,
    data: AnyPath,
    out: AnyPath,
    *,
    backbone: AnyPath | None = None,
    weights: AnyPath | None = None,
    head: int | None = None,
    output_stride: int | None = None,
    recipe: str | None = None,
    steps: int | None = None,
    batch: int | None = None,
    crop: int | None = None,
    rate: float | None = None,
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
    """Train in the run folder `out`, or resume there. `output_stride` trains the dense net.

    With `solver`, that file and its net are what runs, from `weights`.
    """
    of_data = _given(classes=classes, void=void, aligned=aligned or None, mtcnn=mtcnn)
    of_recipe = _given(
        backbone=backbone,
        head=head,
        output_stride=output_stride,
        batch=batch,
        crop=crop,
        rate=rate,
        seed=seed,
        recipe=recipe,
    )
    chosen, run = task_named(task, head=head, recipe=None if recipe == "paper" else recipe, **of_data), Run(out)
    how = _recipe(chosen, new, weights=weights, steps=steps, **of_recipe)
    if solver and of_recipe:
        raise EcaffeError("--solver may take --weights, --steps and --new. Set all else in its files.")
    own = OwnSolver.read(solver, steps) if solver else None
    source = replace(Source.of(own.sampling) if own else Source(data), folder=data, **of_data)
    choices = layout_choices(task, layout, picture_folder, mask_folder, mask_ending)
    source = replace(source, choices=choices) if choices.record() else source
    trainer = _trainer(chosen, replace(source, bands=band_numbers(bands)), run, say, progress)
    if own:
        trainer.by_solver(run, own, weights, how.new)
    else:
        trainer.by_recipe(run, how)
    return Written(run.net, run.weights, trainer.data.notes)


@verb
def evaluate(
    task: str,
    model: AnyPath,
    data: AnyPath,
    *,
    weights: AnyPath | None = None,
    void: int | None = None,
    output_stride: int | None = None,
    tile: int | None = None,
    crf: bool = False,
    precision: str = "float32",
    aligned: bool = False,
    mtcnn: AnyPath | None = None,
    bands: Bands = (),
    layout: str | None = None,
    picture_folder: AnyPath | None = None,
    mask_folder: AnyPath | None = None,
    mask_ending: str | None = None,
    progress: Progress = quietly,
) -> Scores:
    """Score a run folder, or a prototxt with `weights`, on the val pictures of `data`."""
    options = {"tile": tile, "crf": crf, "aligned": aligned, "mtcnn": mtcnn}
    chosen = task_named(task, void=void, **options)
    loaded = _model(chosen, model, weights, output_stride, bands, precision=precision, **options)
    choices = layout_choices(task, layout, picture_folder, mask_folder, mask_ending)
    found = chosen.open(Source(data, None, void, aligned, mtcnn, choices=choices), progress, loaded)
    scores = bootstrap.scored(chosen, loaded, found, partial(progress, "evaluating"))[0]
    scores.notes = loaded.notes + found.notes
    return scores


@verb
def predict(
    task: str,
    model: AnyPath,
    images: Images,
    out: AnyPath | None = None,
    *,
    weights: AnyPath | None = None,
    output_stride: int | None = None,
    tile: int | None = None,
    crf: bool = False,
    precision: str = "float32",
    aligned: bool = False,
    mtcnn: AnyPath | None = None,
    bands: Bands = (),
    progress: Progress = quietly,
) -> Predictions:
    """Predict for picture files, folders of them, or height x width x RGB arrays.

    The folder `out` gets predictions.csv and .json and, for segment, NAME.png and NAME.overlay.jpg.
    Without it, segment's rows hold the `labels` themselves. A picture that cannot be read is listed in `failed`.
    """
    options = {"tile": tile, "crf": crf, "aligned": aligned, "mtcnn": mtcnn}
    chosen = task_named(task, **options)
    loaded = _model(chosen, model, weights, output_stride, bands, precision=precision, **options)
    result = for_each(
        images, out, chosen.writes, "predictions", partial(chosen.describe, loaded), loaded.reading, progress
    )
    return replace(result, notes=loaded.notes + result.notes)


@verb
def compare(
    task: str,
    data: AnyPath,
    out: AnyPath,
    *,
    backbone: AnyPath | None = None,
    weights: AnyPath | None = None,
    head: int | None = None,
    output_stride: int = 8,
    recipe: str | Collection[str] = (),
    seeds: int = 1,
    same_time: bool = False,
    steps: int | None = None,
    extra_steps: int | None = None,
    batch: int | None = None,
    crop: int | None = None,
    rate: float | None = None,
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
    chosen = task_named(task, head=head, classes=classes, void=void, aligned=aligned, mtcnn=mtcnn)
    baseline = _recipe(
        chosen,
        new,
        backbone=backbone,
        weights=weights,
        head=head,
        steps=steps,
        batch=batch,
        crop=crop,
        rate=rate,
        seed=seed,
    )
    recipes = list(dict.fromkeys(names(recipe)))
    if strange := [name for name in recipes if name not in chosen.recipes]:
        raise EcaffeError(f"The task '{task}' has no recipe '{strange[0]}'. Give one of: {', '.join(chosen.recipes)}.")
    if min(seeds, output_stride) < 1:
        raise EcaffeError("seeds and output_stride must be 1 or more.")
    design = stages.Design(
        baseline=baseline,
        output_stride=output_stride,
        extra_steps=extra_steps or max(baseline.steps * 2 // 5, 1),
        recipes=[*recipes] or [None],
        seeds=seeds,
        same_time=same_time,
    )
    choices = layout_choices(task, layout, picture_folder, mask_folder, mask_ending)
    source = Source(data, classes, void, aligned, mtcnn, band_numbers(bands), choices=choices)
    trainer = _trainer(chosen, source, Run(Path(out, "baseline")), say, progress)
    return stages.compare(trainer, Path(out), design)


@verb
def localize(
    images: Images = (),
    out: AnyPath | None = None,
    *,
    dataset: AnyPath | None = None,
    backbone: AnyPath = "resnet18",
    weights: AnyPath | None = None,
    output_stride: int = 8,
    size: Size | None = None,
    precision: str = "float32",
    component: Literal["largest", "all"] = "largest",
    progress: Progress = quietly,
) -> Predictions | Comparison:
    """The dense net's box for each picture; or, on a CUB-layout `dataset`, both nets' accuracy.

    The folder `out` gets boxes.csv, boxes.json and NAME.overlay.jpg; or the report and figure.png.
    """
    if component not in ("largest", "all") or (isinstance(images, Sequence) and not images) == (dataset is None):
        raise EcaffeError("Give either pictures or --dataset; and for --component, 'largest' or 'all'.")
    net, stored = pretrained.load(str(backbone), weights)
    trunk = backbones.trunk(net, "cut")
    make = partial(
        localization.Localizer,
        weights=stored,
        size=checked_size(size),
        largest=component == "largest",
        precision=precision,
    )
    dense = make(densify(trunk, Plan(output_stride=output_stride))[0])
    if dataset is None:
        found = for_each(images, out, [".overlay.jpg"], "boxes", dense.describe, Reading.of(net), progress)
        return replace(found, notes=dense.engine.notes + found.notes)
    data = boxes.Boxes(files.real(dataset).name, open_boxes(dataset, progress))
    result = boxes.compare({"baseline": make(trunk), "dense": dense}, data, Path(out) if out else None, progress)
    result.notes += dense.engine.notes
    return result
