"""The verbs that work on data: train, evaluate, predict and compare."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from ecaffe import files
from ecaffe.api import Written, names
from ecaffe.datasets import lists, masks
from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath
from ecaffe.graph import prototxt
from ecaffe.runtime import caffemodel, pictures
from ecaffe.tasks import comparison, scoring, segment_training
from ecaffe.tasks.segment_training import Progress, Recipe
from ecaffe.tasks.segmenter import Segmenter, overlay
from ecaffe.training.run import Run

TASKS = ("segment",)


@dataclass
class Predictions:
    masks: dict[str, Path] = field(default_factory=dict)  # by picture; each has an overlay beside it
    notes: list[str] = field(default_factory=list)


def _quiet(what: str, done: int, total: int) -> None:
    """No progress is shown."""


def _require_task(task: str) -> None:
    if task not in TASKS:
        raise EcaffeError(f"There is no task '{task}'. Give one of: {', '.join(TASKS)}.")


def _recipe(new: str | Collection[str], **options: Any) -> Recipe:
    given = {name: value for name, value in options.items() if value is not None}
    given.update({name: str(given[name]) for name in ("backbone", "weights") if name in given})
    return Recipe(new=tuple(names(new)), **given)


def _segmenter(model: AnyPath, weights: AnyPath | None) -> Segmenter:
    if not Path(model).is_dir():
        if not weights:
            raise EcaffeError(f"{model}: this is no run folder. Give one, or a prototxt with --weights.")
        return Segmenter(prototxt.read(model), caffemodel.read(weights))
    run = Run(model)
    if run.record.exists() and run.settings() and not weights and not run.weights.exists():
        raise EcaffeError(
            f"{model}: this run has not finished. Resume it, or give one of its snapshots with --weights."
        )
    return Segmenter(prototxt.read(run.net), caffemodel.read(weights or run.weights))


def train(
    task: str,
    data: AnyPath,
    out: AnyPath,
    *,
    backbone: AnyPath | None = None,
    weights: AnyPath | None = None,
    head: int | None = None,
    output_stride: int | None = None,
    steps: int | None = None,
    batch: int | None = None,
    crop: int | None = None,
    rate: float | None = None,
    seed: int | None = None,
    new: str | Collection[str] = (),
    classes: int | AnyPath | None = None,
    void: int | None = None,
    solver: AnyPath | None = None,
    progress: Progress = _quiet,
) -> Written:
    """Train in the run folder `out`, or resume there. `output_stride` trains the dense net.

    With `solver`, that file and its net are what runs, from `weights`.
    """
    _require_task(task)
    of_recipe = {
        "backbone": backbone,
        "head": head,
        "output_stride": output_stride,
        "batch": batch,
        "crop": crop,
        "rate": rate,
        "seed": seed,
    }
    recipe, run = _recipe(new, weights=weights, steps=steps, **of_recipe), Run(out)
    if solver and (not weights or any(value is not None for value in of_recipe.values())):
        raise EcaffeError("--solver takes --weights, and may take --steps and --new. Set all else in its files.")
    if solver and weights:
        given = segment_training.OwnSolver.read(solver, steps)
        stated = segment_training.sampling_of(given.net)
        found = open_segmentations(data, classes or stated.classes, stated.void if void is None else void, progress)
        segment_training.train_solver(found, data, run, given, weights, recipe.new, progress)
    else:
        found = open_segmentations(data, classes, void, progress)
        segment_training.train(found, data, run, recipe, progress)
    return Written(run.net, run.weights, found.notes)


def evaluate(
    task: str,
    model: AnyPath,
    data: AnyPath,
    *,
    weights: AnyPath | None = None,
    void: int | None = None,
    tile: int | None = None,
    crf: bool = False,
    progress: Progress = _quiet,
) -> scoring.Scores:
    """Score a run folder, or a prototxt with `weights`, on the val pictures of `data`."""
    _require_task(task)
    segmenter = _segmenter(model, weights)
    void = segmenter.void if void is None else void
    found = open_segmentations(data, segmenter.classes or segmenter.output.channels, void, progress, val_only=True)
    scores = scoring.evaluate(partial(segmenter, tile=tile, crf=crf), found, partial(progress, "evaluating"))[0]
    scores.notes = segmenter.notes + found.notes
    return scores


def _outputs(images: Sequence[AnyPath], out: Path) -> dict[Path, Path]:
    """Each picture's mask. A folder's own subfolders are kept."""
    targets: dict[Path, Path] = {}
    for given in map(Path, images):
        found = lists.pictures_in(given) if given.is_dir() else [given]
        if not found or not given.exists():
            raise EcaffeError(f"{given}: there is no picture here. Give picture files, or folders of them.")
        for path in found:
            targets[path] = (out / path.relative_to(given if given.is_dir() else given.parent)).with_suffix(".png")
    files.refuse_overwriting(
        [*targets.values(), *(path.with_suffix(".overlay.jpg") for path in targets.values())], targets
    )
    return targets


def predict(
    task: str,
    model: AnyPath,
    images: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    *,
    weights: AnyPath | None = None,
    tile: int | None = None,
    crf: bool = False,
    progress: Progress = _quiet,
) -> Predictions:
    """Write NAME.png (a palette mask) and NAME.overlay.jpg into `out` for each picture or folder of them."""
    _require_task(task)
    targets = _outputs([images] if isinstance(images, str) or not isinstance(images, Sequence) else images, Path(out))
    segmenter = _segmenter(model, weights)
    for done, (source, target) in enumerate(targets.items(), 1):
        picture = pictures.read(source)
        labels = segmenter(picture, tile, crf)
        pictures.write(target, masks.to_image(labels))
        pictures.write(target.with_suffix(".overlay.jpg"), overlay(picture, labels))
        progress("predicting", done, len(targets))
    return Predictions({str(source): target for source, target in targets.items()}, segmenter.notes)


def compare(
    task: str,
    data: AnyPath,
    out: AnyPath,
    *,
    backbone: AnyPath | None = None,
    weights: AnyPath | None = None,
    head: int | None = None,
    output_stride: int = 8,
    steps: int | None = None,
    extra_steps: int | None = None,
    batch: int | None = None,
    crop: int | None = None,
    rate: float | None = None,
    seed: int | None = None,
    new: str | Collection[str] = (),
    classes: int | AnyPath | None = None,
    void: int | None = None,
    progress: Progress = _quiet,
) -> comparison.Comparison:
    """Train and score baseline, control, dense and dpoa; write out/report.html and report.json.

    `extra_steps`, for the control and the dense net, is two fifths of `steps` by default.
    """
    _require_task(task)
    recipe = _recipe(
        new,
        backbone=backbone,
        weights=weights,
        head=head,
        output_stride=output_stride,
        steps=steps,
        batch=batch,
        crop=crop,
        rate=rate,
        seed=seed,
    )
    found = open_segmentations(data, classes, void, progress)
    return comparison.compare(found, data, Path(out), recipe, extra_steps or max(recipe.steps * 2 // 5, 1), progress)
