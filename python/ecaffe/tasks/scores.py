"""Scores on the val pictures."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecaffe.runtime import ranks
from ecaffe.runtime.pictures import Picture
from ecaffe.training.sampling import Data

# pictures x (numerator, denominator) x classes. Every task's score is the mean over classes of the ratio of sums.
Ratios = NDArray[np.float64]


@dataclass
class Scores:
    """The first of `metrics` is the task's own. They are in percent, but for age's `mae` (years) and `epsilon`."""

    metrics: dict[str, float]
    pictures: int
    seconds_per_picture: float  # the median
    classes: list[str] = field(default_factory=list)
    by_class: list[float | None] = field(default_factory=list)  # None for a class that never came up
    confusion: list[list[int]] = field(default_factory=list)  # truth by prediction
    notes: list[str] = field(default_factory=list)
    interval: tuple[float, float] = (math.nan, math.nan)  # 95%, of the first metric; the bootstrap fills it in

    @property
    def score(self) -> float:
        return next(iter(self.metrics.values()))


def each_picture(
    predict: Callable[[Picture], Any],
    data: Data,
    judge: Callable[[Any, Any], Any],
    progress: Callable[[int, int], None],
) -> tuple[list[Any], float]:
    """judge(truth, prediction) for each val picture, and the median time of a prediction."""

    def work(item: Any) -> tuple[Any, float]:
        picture, truth = data.load(item)
        start = time.perf_counter()
        predicted = predict(picture)
        seconds = time.perf_counter() - start
        return judge(truth, predicted), seconds

    verdicts, seconds = zip(*ranks.shared_out(data.val, work, progress))
    return list(verdicts), float(np.median(seconds))


def means(values: Any) -> Ratios:
    """For a score that is the mean of one value a picture."""
    return np.stack([values, np.ones(len(values))], 1)[..., None]


def percentages(part: Any, whole: Any) -> list[float | None]:
    return [float(100 * a / b) if b else None for a, b in zip(part, whole)]
