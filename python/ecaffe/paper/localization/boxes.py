"""The original and the dense net at localization, which needs no training."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from ecaffe import images
from ecaffe.arrays import ImageArray
from ecaffe.files import Progress
from ecaffe.images.panels import panels as side_by_side
from ecaffe.paper.localization.cub import Box
from ecaffe.paper.localization.scda import ObjectFinder, box_of, iou, overlay
from ecaffe.tasks import scores as scoring
from ecaffe.training.comparison import bootstrap, results
from ecaffe.training.comparison.results import Comparison

RIGHT_FROM = 0.5  # IoU
FILES = ("figure.png", "report.html", "report.json")


@dataclass
class Boxes:
    name: str
    val: list[tuple[Path, Box]]

    def load(self, item: tuple[Path, Box]) -> tuple[ImageArray, Box]:
        return images.read(item[0]), item[1]


def compare(nets: Mapping[str, ObjectFinder], data: Boxes, out: Path | None, progress: Progress) -> Comparison:
    """Score the nets 'baseline' and 'dense'; `out` gets the report and the paper's figure."""
    scored = {}
    for name, net in nets.items():
        overlaps, seconds = scoring.each_image(
            net, data, lambda truth, mask: iou(truth, box_of(mask)), partial(progress, f"localizing with {name}")
        )
        ratios = scoring.means(100.0 * (np.array(overlaps) > RIGHT_FROM))
        metrics = {"accuracy": float(ratios[:, 0].mean()), "mean_iou": float(100 * np.mean(overlaps))}
        scored[name] = scoring.Scores(metrics, len(overlaps), seconds, interval=bootstrap.interval(ratios)), ratios
    settings = {"size": nets["dense"].size, "component": "largest" if nets["dense"].largest else "all"}
    scores = {name: found for name, (found, _) in scored.items()}
    result = Comparison(
        data.name,
        settings,
        scores,
        [bootstrap.difference("dense", "baseline", {name: [ratios] for name, (_, ratios) in scored.items()})],
    )
    if out:
        figures = [(item[0].name, _figure(nets, *data.load(item))) for item in results.examples_of(data.val)]
        images.write(out / "figure.png", figures[0][1])
        summary = (
            f"SCDA with no training, on {len(data.val)} images. A box (yellow) is right when its IoU with the true "
            f"one (green) is over {RIGHT_FROM}. The intervals resample the images."
        )
        results.write_report(result, out, "Localization", summary, {"Examples": figures})
    return result


def _figure(nets: Mapping[str, ObjectFinder], image: ImageArray, truth: Box) -> Image.Image:
    """As the paper's: each net's mask, and what its box holds, enlarged."""
    panels: dict[str, ImageArray] = {}
    for name, net in nets.items():
        mask = net(image)
        x, y, width, height = map(int, box_of(mask))
        panels |= {name: overlay(image, mask, truth), f"{name}: the box": image[y : y + height, x : x + width]}
    return side_by_side(panels)
