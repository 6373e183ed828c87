"""Scores on the val images."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecaffe import ranks
from ecaffe.arrays import ImageArray
from ecaffe.datasets.data_set import Item, Scored

# images x (numerator, denominator) x classes. Every task's score is the mean over classes of the ratio of sums.
Ratios = NDArray[np.float64]
_TITLES = {"mean_iou": "mean IoU", "frequency_weighted_iou": "frequency-weighted IoU", "mae": "MAE"}
MOST_CONFUSED = 1024  # classes, for a confusion matrix


@dataclass
class Scores:
    """The first of `metrics` is the task's own. They are in percent, but for age's `mae` (years) and `epsilon`."""

    metrics: dict[str, float]
    interval: tuple[float, float] = field(default=(math.nan, math.nan), kw_only=True)  # 95%, of the first metric
    pictures: int
    seconds_per_image: float  # the median
    classes: list[str] = field(default_factory=list)
    by_class: list[float | None] = field(default_factory=list)  # None for a class that never came up
    confusion: list[list[int]] = field(default_factory=list)  # truth by prediction; empty if there are too many classes
    notes: list[str] = field(default_factory=list)

    @property
    def score(self) -> float:
        return next(iter(self.metrics.values()))


def title_of(metric: str) -> str:
    return _TITLES.get(metric, metric.replace("_", " "))


def each_image(
    predict: Callable[[ImageArray], Any],
    data: Scored,
    judge: Callable[[Any, Any], Any],
    progress: Callable[[int, int], None],
) -> tuple[list[Any], float]:
    """judge(truth, prediction) for each val image, and the median time of a prediction."""

    def work(item: Item) -> tuple[Any, float]:
        image, truth = data.load(item)
        start = time.perf_counter()
        predicted = predict(image)
        seconds = time.perf_counter() - start
        return judge(truth, predicted), seconds

    verdicts, seconds = zip(*ranks.shared_out(data.val, work, progress))
    return list(verdicts), float(np.median(seconds))


def means(values: Any) -> Ratios:
    """For a score that is the mean of one value an image."""
    return np.stack([values, np.ones(len(values))], 1)[..., None]


def percentages(part: Any, whole: Any) -> list[float | None]:
    return [float(100 * a / b) if b else None for a, b in zip(part, whole)]


def confusion(truth: NDArray[np.integer], predicted: NDArray[np.integer], count: int) -> NDArray[np.int64]:
    """Truth by prediction; or an empty matrix, if there are too many classes for one."""
    if count > MOST_CONFUSED:
        return np.zeros((0, 0), np.int64)
    return np.bincount(truth.astype(np.int64) * count + predicted, minlength=count**2).reshape(count, count)
