"""FCN's metrics, from one confusion matrix over the whole set, and intervals on their differences."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ecaffe.datasets.masks import Labels
from ecaffe.datasets.segmentation import VOID, Segmentations
from ecaffe.errors import EcaffeError
from ecaffe.runtime.pictures import Picture

Counts = NDArray[np.int64]
RESAMPLES = 2000


@dataclass
class Scores:
    """In percent. A class that is in neither the truth nor the prediction has no IoU, and is left out."""

    mean_iou: float
    pixel_accuracy: float
    mean_accuracy: float
    frequency_weighted_iou: float
    class_iou: list[float | None]
    classes: list[str]
    pictures: int
    seconds_per_picture: float  # the median
    confusion: list[list[int]]  # truth by prediction
    notes: list[str] = field(default_factory=list)


def confusion(truth: Labels, predicted: Labels, classes: int) -> Counts:
    counted = truth != VOID
    cells = truth[counted].astype(np.int64) * classes + predicted[counted]
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def _overlaps(matrix: Counts, void: int | None) -> Counts:
    """Each class's intersection and union. A void label among the class numbers is no class."""
    overlaps = np.stack([matrix.diagonal(), matrix.sum(0) + matrix.sum(1) - matrix.diagonal()])
    return np.where(np.arange(len(matrix)) == void, 0, overlaps)


def _iou(overlaps: NDArray[np.number]) -> NDArray[np.float64]:
    with np.errstate(invalid="ignore"):
        return np.asarray(100.0 * overlaps[..., 0, :] / overlaps[..., 1, :])


def evaluate(
    predict: Callable[[Picture], Labels], data: Segmentations, progress: Callable[[int, int], None]
) -> tuple[Scores, Counts]:
    """The scores on the val pictures, and each picture's overlaps for `difference`."""
    count = len(data.classes)
    total, overlaps, seconds = np.zeros((count, count), np.int64), [], []
    for done, pair in enumerate(data.val, 1):
        picture, truth = data.load(pair)
        start = time.perf_counter()
        predicted = predict(picture)
        seconds.append(time.perf_counter() - start)
        matrix = confusion(truth, predicted, count)
        total += matrix
        overlaps.append(_overlaps(matrix, data.void))
        progress(done, len(data.val))
    if not total.any():
        raise EcaffeError("Every val pixel is void, so there is nothing to score. Check the masks and --void.")
    iou, right, true = _iou(_overlaps(total, data.void)), total.diagonal(), total.sum(1)
    scores = Scores(
        float(np.nanmean(iou)),
        float(100 * right.sum() / total.sum()),
        float(100 * np.mean(right[true > 0] / true[true > 0])),
        float(np.nansum(true * iou) / total.sum()),
        [None if np.isnan(value) else float(value) for value in iou],
        data.classes,
        len(data.val),
        float(np.median(seconds)),
        total.tolist(),
    )
    return scores, np.stack(overlaps)


def difference(a: Counts, b: Counts) -> tuple[float, float]:
    """The 95% interval of a's mean IoU less b's, by resampling pictures; both nets get the same draws."""
    draws = np.random.default_rng(0).multinomial(len(a), np.full(len(a), 1 / len(a)), RESAMPLES)
    first, second = (np.ma.masked_invalid(_iou(np.tensordot(draws, x.astype(float), 1))).mean(-1) for x in (a, b))
    low, high = np.percentile((first - second).compressed(), [2.5, 97.5])
    return float(low), float(high)
