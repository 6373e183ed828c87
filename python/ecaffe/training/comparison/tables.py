"""Scores as tables of text."""

from collections.abc import Mapping

from ecaffe.datasets.classes import VOID_NAMES
from ecaffe.tasks.scores import Scores, title_of
from ecaffe.training.comparison.bootstrap import Difference
from ecaffe.training.comparison.report import Table

_DIGITS = {"mae": 2, "epsilon": 3}


def score_tables(nets: Mapping[str, Scores], differences: list[Difference]) -> dict[str, Table]:
    some = next(iter(nets.values()))
    main, *others = some.metrics

    def number(value: float, metric: str = main, sign: str = "") -> str:
        return f"{value:{sign}.{_DIGITS.get(metric, 1)}f}"

    def span(ends: tuple[float, float], sign: str = "") -> str:
        return " to ".join(number(end, main, sign) for end in ends)

    rows = [
        (name, number(s.score), span(s.interval), *(number(s.metrics[m], m) for m in others),
         f"{1e3 * s.seconds_per_image:.0f}")
        for name, s in nets.items()
    ]  # fmt: skip
    made: dict[str, Table] = {
        "Nets": [("net", title_of(main), "95% interval", *map(title_of, others), "ms per image"), *rows]
    }
    if differences:
        gaps = [(f"{d.net} - {d.against}", number(d.difference, main, "+"), span(d.interval, "+")) for d in differences]
        made["Differences"] = [("difference", title_of(main), "95% interval"), *gaps]
    if some.by_class:
        columns = [["-" if value is None else f"{value:.1f}" for value in s.by_class] for s in nets.values()]
        classes = [row for row in zip(some.classes, *columns) if row[0].lower() not in VOID_NAMES or row[1] != "-"]
        made["Each class"] = [("class", *nets), *classes]
    return made
