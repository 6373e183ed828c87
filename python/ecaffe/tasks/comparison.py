"""Baseline, control, dense and dpoa on one data set.

The dense net trains on from the baseline, so it has had more steps. The control is the baseline
trained for those same steps on the same batches: only against it do dense and dpoa show what density bought.
"""

import json
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from ecaffe import files
from ecaffe.datasets.segmentation import Segmentations
from ecaffe.graph import graph, prototxt
from ecaffe.runtime import caffemodel
from ecaffe.runtime.pictures import Picture
from ecaffe.runtime.weights import fit
from ecaffe.tasks import report, scoring, segment_training
from ecaffe.tasks.segment_training import Progress, Recipe
from ecaffe.tasks.segmenter import Segmenter, coloured
from ecaffe.training.run import Run

PAIRS = (
    ("control", "baseline"),
    ("dense", "baseline"),
    ("dense", "control"),
    ("dpoa", "baseline"),
    ("dpoa", "control"),
)
EXAMPLES = 4


@dataclass
class Difference:
    """Of mean IoU, in points, with its 95% interval."""

    net: str
    against: str
    points: float
    low: float
    high: float


@dataclass
class Comparison:
    data: str
    recipe: Recipe
    extra_steps: int
    nets: dict[str, scoring.Scores]
    differences: list[Difference]
    losses: dict[str, list[float]]
    notes: list[str] = field(default_factory=list)

    def tables(self) -> dict[str, report.Table]:
        nets = [
            (name, f"{s.mean_iou:.1f}", f"{s.pixel_accuracy:.1f}", f"{1e3 * s.seconds_per_picture:.0f}")
            for name, s in self.nets.items()
        ]
        gaps = [
            (f"{d.net} - {d.against}", f"{d.points:+.1f}", f"{d.low:+.1f} to {d.high:+.1f}") for d in self.differences
        ]
        return {
            "Nets": [("net", "mean IoU", "pixel accuracy", "ms per picture"), *nets],
            "Differences in mean IoU": [("difference", "points", "95% interval"), *gaps],
            "IoU of each class": class_table(self.nets),
        }


def class_table(nets: dict[str, scoring.Scores]) -> report.Table:
    columns = [["-" if iou is None else f"{iou:.1f}" for iou in scores.class_iou] for scores in nets.values()]
    return [("class", *nets), *zip(next(iter(nets.values())).classes, *columns)]


def copy_back(dense: Run, original: files.AnyPath, out: Run) -> None:
    """Make the dpoa model: the original's net with the dense net's weights."""
    net = prototxt.read(original)
    caffemodel.write(out.weights, fit(graph.resolve(net).nodes, caffemodel.read(dense.weights)).layers.items())
    files.write(out.net, net.text())


def compare(
    data: Segmentations,
    folder: files.AnyPath,
    out: Path,
    recipe: Recipe,
    extra_steps: int,
    progress: Progress,
) -> Comparison:
    runs = {name: Run(out / name) for name in ("baseline", "control", "dense", "dpoa")}
    baseline = replace(recipe, output_stride=None)
    further = Recipe(
        str(runs["baseline"].folder),
        batch=recipe.batch,
        crop=recipe.crop,
        steps=extra_steps,
        rate=recipe.rate / 2,
        seed=recipe.seed + 1,
    )
    recipes = {
        "baseline": baseline,
        "control": further,
        "dense": replace(further, output_stride=recipe.output_stride),
    }
    for name, stage in recipes.items():
        segment_training.train(data, folder, runs[name], stage, progress)
    copy_back(runs["dense"], runs["baseline"].net, runs["dpoa"])

    shown = [data.val[index] for index in np.unique(np.linspace(0, len(data.val) - 1, EXAMPLES).astype(int))]
    examples: list[dict[str, Picture]] = [{"picture": x, "truth": coloured(y)} for x, y in map(data.load, shown)]
    nets, overlaps = {}, {}
    for name, run in runs.items():
        segmenter = Segmenter.of(run)
        nets[name], overlaps[name] = scoring.evaluate(segmenter, data, partial(progress, f"evaluating {name}"))
        for example in examples:
            example[name] = coloured(segmenter(example["picture"]))
    differences = [
        Difference(a, b, nets[a].mean_iou - nets[b].mean_iou, *scoring.difference(overlaps[a], overlaps[b]))
        for a, b in PAIRS
    ]
    losses = {name: [entry["loss"] for entry in runs[name].history()] for name in recipes}
    result = Comparison(Path(folder).resolve().name, recipe, extra_steps, nets, differences, losses, list(data.notes))

    summary = (
        f"{Path(recipe.backbone).name} with the {recipe.head}s head; {len(data.train)} pictures to train on and "
        f"{len(data.val)} to score. The baseline takes {recipe.steps} steps. From its weights, the control and "
        f"the dense net (output stride {recipe.output_stride}) each take {extra_steps} more. "
        "dpoa is the dense net's weights in the "
        "baseline's net. The intervals resample the val pictures; they do not cover the luck of a training run."
    )
    curves = {name: (0 if name == "baseline" else len(losses["baseline"]), values) for name, values in losses.items()}
    pictures = [(pair[0].name, example) for pair, example in zip(shown, examples)]
    files.write(out / "report.json", json.dumps(asdict(result), indent=1) + "\n")
    files.write(
        out / "report.html",
        report.page(f"Segmentation of {result.data}", [summary, *data.notes], result.tables(), curves, pictures),
    )
    return result
