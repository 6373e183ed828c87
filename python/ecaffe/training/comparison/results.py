"""What a comparison finds, and its report."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ecaffe import files, images
from ecaffe.datasets.data_set import Item
from ecaffe.images import charts
from ecaffe.tasks.scores import Scores, title_of
from ecaffe.training.comparison import report
from ecaffe.training.comparison.bootstrap import Difference
from ecaffe.training.comparison.tables import score_tables

EXAMPLES = 4
HOW_TO_READ = (
    "Each line is one set of weights, and each point runs them at the output stride beside it, with no more training. "
    "Up is better (down, for an error) and left is faster, so the gap between the lines is what dense training bought."
)


@dataclass
class Density:
    """One stage's weights, run at one output stride."""

    weights: str
    output_stride: int
    scores: Scores


@dataclass
class Comparison:
    """With several seeds, `nets`, `differences` and `densities` are their means, and `losses` the first one's."""

    data: str
    settings: dict[str, Any]
    nets: dict[str, Scores]
    differences: list[Difference]
    losses: dict[str, list[float]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    densities: list[Density] = field(default_factory=list)
    seeds: dict[str, dict[str, float]] = field(default_factory=dict)  # each one's score of each net

    def tables(self) -> dict[str, report.Table]:
        made = score_tables(self.nets, self.differences)
        if self.densities:
            named = {f"{x.weights} at {x.output_stride}": x.scores for x in self.densities}
            header, *rows = score_tables(named, [])["Nets"]
            made["Every density"] = [("weights, at output stride", *header[1:]), *rows]
        if len(self.seeds) > 1:
            rows = [(net, *(f"{scores[net]:.2f}" for scores in self.seeds.values())) for net in self.nets]
            made["Each seed"] = [("net", *(f"seed {seed}" for seed in self.seeds)), *rows]
        return made

    def density_lines(self) -> dict[str, list[charts.Point]]:
        lines: dict[str, list[charts.Point]] = {}
        for x in self.densities:
            point = charts.Point(1e3 * x.scores.seconds_per_image, x.scores.score, str(x.output_stride))
            lines.setdefault(f"{x.weights} weights", []).append(point)
        return lines


def examples_of(items: Sequence[Item]) -> list[Item]:
    return [items[index] for index in np.unique(np.linspace(0, len(items) - 1, EXAMPLES).astype(int))]


def write_report(result: Comparison, out: Path, title: str, summary: str, figures: report.Figures) -> None:
    drawn: dict[str, Any] = {}
    if result.densities:
        metric = title_of(next(iter(result.densities[0].scores.metrics)))
        chart = charts.densities(result.density_lines(), metric)
        images.write(out / "densities.png", chart)
        drawn["Accuracy against time"] = [(HOW_TO_READ, chart)]
    if result.losses:
        start = len(result.losses.get("baseline", ()))
        curves = {name: (0 if name == "baseline" else start, values) for name, values in result.losses.items()}
        caption = f"Averaged over {charts.SMOOTHING} steps. Under the recipe distil, the dense net's has more terms."
        drawn["Training loss"] = [(caption, charts.losses(curves))]
    files.write(out / "report.json", json.dumps(asdict(result), indent=1) + "\n")
    page = report.page(f"{title}: {result.data}", [summary, *result.notes], result.tables(), drawn | dict(figures))
    files.write(out / "report.html", page)
