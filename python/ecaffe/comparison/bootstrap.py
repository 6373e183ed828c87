"""Intervals that come from resampling the scored pictures."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ecaffe.tasks.scores import Ratios, Scores
from ecaffe.tasks.task import Model, Task
from ecaffe.training.sampling import Data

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
    count, rng = len(ratios), np.random.default_rng(0)
    values = []
    for _ in range(RESAMPLES):
        draw = np.bincount(rng.integers(count, size=count), minlength=count).astype(float)
        values.append(_score(ratios, draw) - (0 if against is None else _score(against, draw)))
    low, high = np.nanpercentile(values, [2.5, 97.5])
    return float(low), float(high)


def _score(ratios: Ratios, draw: NDArray[np.float64]) -> float:
    part, whole = np.tensordot(draw, ratios, 1)
    return float(np.mean(part[whole > 0] / whole[whole > 0])) if whole.any() else np.nan


def difference(net: str, against: str, scored: Mapping[str, tuple[Scores, Ratios]]) -> Difference:
    (first, a), (second, b) = scored[net], scored[against]
    return Difference(net, against, first.score - second.score, interval(a, b))


def scored(task: Task, model: Model, data: Data, progress: Callable[[int, int], None]) -> tuple[Scores, Ratios]:
    scores, ratios = task.score(model, data, progress)
    scores.interval = interval(ratios)
    return scores, ratios
