"""Scores on the val pictures, with intervals that come from resampling those pictures."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ecaffe.runtime import ranks
from ecaffe.runtime.pictures import Picture
from ecaffe.tasks.report import Table
from ecaffe.tasks.sampling import Data

# pictures x (numerator, denominator) x classes. Every task's score is the mean over classes of the ratio of sums.
Ratios = NDArray[np.float64]

RESAMPLES = 2000
_TITLES = {"mean_iou": "mean IoU", "frequency_weighted_iou": "frequency-weighted IoU", "mae": "MAE"}
_DIGITS = {"mae": 2, "epsilon": 3}


@dataclass
class Scores:
    """The first of `metrics` is the task's own. They are in percent, but for age's `mae` (years) and `epsilon`."""

    metrics: dict[str, float]
    interval: tuple[float, float]  # 95%, of the first
    pictures: int
    seconds_per_picture: float  # the median
    classes: list[str] = field(default_factory=list)
    by_class: list[float | None] = field(default_factory=list)  # None for a class that never came up
    confusion: list[list[int]] = field(default_factory=list)  # truth by prediction
    notes: list[str] = field(default_factory=list)

    @property
    def score(self) -> float:
        return next(iter(self.metrics.values()))


@dataclass
class Difference:
    """Of two nets' scores, with its paired 95% interval."""

    net: str
    against: str
    difference: float
    interval: tuple[float, float]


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


def _title(metric: str) -> str:
    return _TITLES.get(metric, metric.replace("_", " "))


def tables(nets: Mapping[str, Scores], differences: list[Difference]) -> dict[str, Table]:
    some = next(iter(nets.values()))
    main, *others = some.metrics

    def number(value: float, metric: str = main, sign: str = "") -> str:
        return f"{value:{sign}.{_DIGITS.get(metric, 1)}f}"

    def span(ends: tuple[float, float], sign: str = "") -> str:
        return " to ".join(number(end, main, sign) for end in ends)

    rows = [
        (name, number(s.score), span(s.interval), *(number(s.metrics[m], m) for m in others),
         f"{1e3 * s.seconds_per_picture:.0f}")
        for name, s in nets.items()
    ]  # fmt: skip
    made: dict[str, Table] = {
        "Nets": [("net", _title(main), "95% interval", *map(_title, others), "ms per picture"), *rows]
    }
    if differences:
        gaps = [(f"{d.net} - {d.against}", number(d.difference, main, "+"), span(d.interval, "+")) for d in differences]
        made["Differences"] = [("difference", _title(main), "95% interval"), *gaps]
    if some.by_class:
        columns = [["-" if value is None else f"{value:.1f}" for value in s.by_class] for s in nets.values()]
        made["Each class"] = [("class", *nets), *zip(some.classes, *columns)]
    return made
