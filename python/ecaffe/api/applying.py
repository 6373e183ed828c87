"""The verbs that apply a trained model: evaluate and predict."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from ecaffe import files, images, outputs, ranks
from ecaffe.api.arguments import label_flags, layout_flags, source_of
from ecaffe.api.choosing import task_named
from ecaffe.api.configs.applying import EvaluateConfig, PredictConfig
from ecaffe.api.predictions import Predictions, predict_each
from ecaffe.api.stored_models import ModelRequest, fingerprint, open_model
from ecaffe.api.verbs import verb
from ecaffe.datasets.data_set import DataSet
from ecaffe.files import AnyPath
from ecaffe.images import charts
from ecaffe.tasks.scores import Scores
from ecaffe.tasks.task import SomeTask
from ecaffe.training import stored_data, unseen
from ecaffe.training.comparison import bootstrap
from ecaffe.training.run import Run


def _draw_confusion(scores: Scores, path: AnyPath, title: str) -> str:
    """Draw the confusion matrix, and return a note."""
    if not scores.confusion:
        return "There is no confusion matrix to draw: this task has none, or the classes are too many."
    chart = partial(charts.confusion, scores.confusion, scores.classes, files.printable(title))
    ranks.by_first(lambda: images.write(path, chart()))
    return f"The confusion matrix is in {path}."


def _is_the_runs_own_plot(plot: AnyPath, run: Run) -> bool:
    return files.real(plot).parent == files.real(run.folder) and Path(plot).match("confusion-*.png") and run.is_started


def _data_to_score(config: EvaluateConfig, task: SomeTask, predictor: Any) -> DataSet:
    """A run's own data set is scored as the run has read it."""
    source = source_of(config.data, config, config.split)
    run = Run(config.model)
    stored = stored_data.read(run) if run.is_started else None
    data = stored_data.restore(run, stored, task, source, predictor) if stored else None
    if data:
        return data
    source = unseen.source_to_score(source, predictor.model.records, run, stored)
    if config.by_number:
        names = predictor.model.class_names(task.name) or ()
        void = getattr(predictor, "void", None) if source.void is None else source.void
        source = replace(source, void=void, choices=replace(source.choices, class_names=tuple(names)))
    return task.open(source, config.progress, predictor)  # type: ignore[no-any-return]


@verb(EvaluateConfig)
def evaluate(config: EvaluateConfig) -> Scores:
    """Score a run folder, an ONNX file, or a prototxt with `weights`, on one split of `data`.

    Example:
        print(ecaffe.evaluate("segment", "runs/roads", "roads").metrics["mean_iou"])
    """
    task_named(config.task, by_number=config.by_number, **label_flags(config), **layout_flags(config))
    request = ModelRequest(config.model, config.weights, config.task, config.precision, config, say=config.say)
    if config.plot and _is_the_runs_own_plot(config.plot, Run(config.model)):
        outputs.own(config.plot)
    outputs.require_free([config.plot])
    task, predictor = open_model(request)
    data = _data_to_score(config, task, predictor)

    scores = bootstrap.scored(task, predictor, data, partial(config.progress, "evaluating"))[0]
    scores.notes = predictor.model.notes + data.notes
    if config.plot:
        title = f"{files.real(config.model).name} on {files.real(config.data).name}, {config.split}"
        scores.notes.append(_draw_confusion(scores, config.plot, title))
    return scores


@verb(PredictConfig)
def predict(config: PredictConfig) -> Predictions:
    """Predict for image files, folders of them, PIL images, or height x width x RGB arrays.

    The folder `out` gets predictions.csv and .json and, for segment, NAME.png, NAME.mask.tif and NAME.overlay.jpg;
    with `probabilities` also NAME.probabilities.npy, classes x height x width. What it holds already is not done again.
    Segment's rows have the `uncertainty`, and each class's area and number of objects; without `out`, also the
    `labels` and `probabilities` themselves. An image that cannot be read is listed in `failed`.

    Example:
        ecaffe.predict("segment", "runs/roads", "photos", out="masks")
    """
    request = ModelRequest(
        config.model, config.weights, config.task, config.precision, config, config.probabilities, config.say
    )
    task, predictor = open_model(request)
    model = predictor.model
    describe = partial(task.describe, predictor)
    recipe = fingerprint(request, model) if config.out else None
    result = predict_each(
        config.images, config.out, task.writes, "predictions", describe, model.pixel_scale, config.progress, recipe
    )
    return replace(result, notes=model.notes + result.notes)
