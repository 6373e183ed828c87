"""The verbs that apply a trained model: evaluate and predict."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from ecaffe import files, images, ranks
from ecaffe.api.arguments import Bands, Say, band_numbers, silently
from ecaffe.api.choosing import task_named
from ecaffe.api.data_inspection import layout_choices
from ecaffe.api.each_image import Images, Predictions, for_each
from ecaffe.api.stored_models import stored_model
from ecaffe.datasets.splits import SPLITS
from ecaffe.errors import EcaffeError, verb
from ecaffe.files import AnyPath, Progress, quietly
from ecaffe.images import charts
from ecaffe.tasks.scores import Scores
from ecaffe.tasks.task import Source, Use
from ecaffe.training.comparison import bootstrap


def draw_confusion(scores: Scores, path: AnyPath, title: str) -> str:
    """Returns a note."""
    if not scores.confusion:
        return "There is no confusion matrix to draw: this task has none, or the classes are too many."
    ranks.by_first(
        lambda: images.write(path, charts.confusion(scores.confusion, scores.classes, files.printable(title)))
    )
    return f"The confusion matrix is in {path}."


@verb
def evaluate(
    task: str,
    model: AnyPath,
    data: AnyPath,
    *,
    weights: AnyPath | None = None,
    split: str = "val",
    plot: AnyPath | None = None,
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
    say: Say = silently,
    progress: Progress = quietly,
) -> Scores:
    """Score a run folder, an ONNX file, or a prototxt with `weights`, on a split of `data`: val, test or train.

    `weights` may be 'best', for a run's best on its held-out images. `plot` gets the confusion matrix as an image.
    """
    if split not in SPLITS:
        raise EcaffeError(f"There is no split '{split}'. Give one of: {', '.join(SPLITS)}.")
    if plot and Path(plot).suffix.lower() not in (".png", ".jpg", ".jpeg"):
        raise EcaffeError(f"{plot}: cannot tell the format. End the name in .png or .jpg.")
    chosen = task_named(task, void=void, tile=tile, crf=crf, aligned=aligned, mtcnn=mtcnn)
    loaded = stored_model(chosen, model, weights, output_stride, precision, say)
    loaded.pixel_scale = replace(loaded.pixel_scale, bands=band_numbers(bands) or loaded.pixel_scale.bands)
    predictor = chosen.predictor(loaded, Use(tile=tile, crf=crf, aligned=aligned, mtcnn=mtcnn))
    choices = replace(layout_choices(task, layout, picture_folder, mask_folder, mask_ending), split=split)
    found = chosen.open(Source(data, void=void, aligned=aligned, mtcnn=mtcnn, choices=choices), progress, predictor)
    files.refuse_overwriting([plot], [part for item in found.val for part in item if isinstance(part, Path)])
    scores = bootstrap.scored(chosen, predictor, found, partial(progress, "evaluating"))[0]
    scores.notes = loaded.notes + found.notes
    if plot:
        scores.notes.append(
            draw_confusion(scores, plot, f"{files.real(model).name} on {files.real(data).name}, {split}")
        )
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
    probabilities: bool = False,
    precision: str = "float32",
    aligned: bool = False,
    mtcnn: AnyPath | None = None,
    bands: Bands = (),
    say: Say = silently,
    progress: Progress = quietly,
) -> Predictions:
    """Predict for image files, folders of them, PIL images, or height x width x RGB arrays.

    The folder `out` gets predictions.csv and .json and, for segment, NAME.png and NAME.overlay.jpg; with
    `probabilities` also NAME.probabilities.npy, classes x height x width. Without `out`, segment's rows hold the
    `labels` and `probabilities` themselves. An image that cannot be read is listed in `failed`.
    """
    use = Use(tile=tile, crf=crf, probabilities=probabilities, aligned=aligned, mtcnn=mtcnn)
    chosen = task_named(task, **vars(use))
    loaded = stored_model(chosen, model, weights, output_stride, precision, say)
    pixel_scale = replace(loaded.pixel_scale, bands=band_numbers(bands) or loaded.pixel_scale.bands)
    describe = partial(chosen.describe, chosen.predictor(loaded, use))
    result = for_each(images, out, chosen.writes, "predictions", describe, pixel_scale, progress)
    return replace(result, notes=loaded.notes + result.notes)
