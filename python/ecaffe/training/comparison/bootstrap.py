"""Intervals that come from resampling the scored images, and from the spread of seeds."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import NDArray

from ecaffe.datasets.data_set import SomeSet
from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.tasks.task import SomePredictor, Task

RESAMPLES = 2000


@dataclass
class Difference:
    """Of two nets' scores, with its paired 95% interval."""

    net: str
    against: str
    difference: float
    interval: tuple[float, float]


def interval(ratios: Ratios, against: Ratios | None = None) -> tuple[float, float]:
    """The 95% interval of a score, or of its lead over another net's; both get the same draws."""
    return over_seeds([ratios], [] if against is None else [against])[1]


def _score(ratios: Ratios, draw: NDArray[np.float64]) -> float:
    part, whole = np.tensordot(draw, ratios, 1)
    return float(np.mean(part[whole > 0] / whole[whole > 0])) if whole.any() else np.nan


def over_seeds(ratios: Sequence[Ratios], against: Sequence[Ratios] = ()) -> tuple[float, tuple[float, float]]:
    """The mean score over seeds, or its lead, with a 95% interval that covers the images and the training.

    Resampling a few seeds would make too little of their spread, so that part is Student's, and the two add as squares.
    """
    count = len(ratios[0])
    rng = np.random.default_rng(0)

    def each_seed(draw: NDArray[np.float64]) -> NDArray[np.float64]:
        others = [_score(one, draw) for one in against] or 0
        return np.subtract([_score(one, draw) for one in ratios], others)

    draws = (np.bincount(rng.integers(count, size=count), minlength=count).astype(float) for _ in range(RESAMPLES))
    low, high = np.nanpercentile([each_seed(draw).mean() for draw in draws], [2.5, 97.5])
    values = each_seed(np.ones(count))
    mean = float(values.mean())
    if len(values) == 1:
        return mean, (float(low), float(high))
    student = scipy.special.stdtrit(len(values) - 1, 0.975)  # scipy.stats would add a second to every command
    luck = student * values.std(ddof=1) / math.sqrt(len(values))
    return mean, (mean - math.hypot(mean - low, luck), mean + math.hypot(high - mean, luck))


def difference(net: str, against: str, ratios: Mapping[str, Sequence[Ratios]]) -> Difference:
    return Difference(net, against, *over_seeds(ratios[net], ratios[against]))


def scored(
    task: Task[SomeSet, Any, SomePredictor],
    predictor: SomePredictor,
    data: SomeSet,
    progress: Callable[[int, int], None],
) -> tuple[Scores, Ratios]:
    scores, ratios = task.score(predictor, data, progress)
    scores.interval = interval(ratios)
    return scores, ratios
