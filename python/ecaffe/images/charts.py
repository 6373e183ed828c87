"""The charts of runs and reports."""

import io
import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

SMOOTHING = 25
_COLOURS = ("#555555", "#d55e00", "#0072b2", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")


class Point(NamedTuple):
    milliseconds: float
    score: float
    label: str


def _axes(width: float = 6.4, height: float = 3.8) -> Any:
    from matplotlib.figure import Figure  # slow to load

    axes = Figure(figsize=(width, height), layout="constrained").add_subplot()
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def _image(axes: Any) -> Image.Image:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a class may be named in any script
        encoded = io.BytesIO()
        axes.figure.savefig(encoded, format="png", dpi=200, pil_kwargs={"compress_level": 0})
    return Image.open(encoded)


def densities(lines: Mapping[str, Sequence[Point]], metric: str) -> Image.Image:
    """A colour for each line and a marker for each stride. The legend lies beside the plot, so it covers nothing."""
    axes = _axes()
    labels = dict.fromkeys(point.label for points in lines.values() for point in points)
    markers = dict(zip(labels, itertools.cycle("os^Dv*P")))
    for (name, points), colour in zip(lines.items(), _COLOURS[1:]):
        times, scores, _ = zip(*points)
        axes.plot(times, scores, color=colour, label=name)
        for point in points:
            axes.plot(point.milliseconds, point.score, markers[point.label], color=colour)
    for label, marker in markers.items():
        axes.plot([], [], marker, color=_COLOURS[0], label=f"stride {label}")
    axes.margins(0.08, 0.1)
    axes.set(xlabel="ms per image", ylabel=metric, xlim=(0, None))
    axes.grid(alpha=0.3)
    axes.figure.legend(frameon=False, loc="outside right upper")
    return _image(axes)


def _smoothed(values: Sequence[float]) -> list[float]:
    """Each value becomes the mean of itself and those just before it."""
    sums = np.cumsum([0, *values])
    ends = np.arange(1, len(values) + 1)
    starts = np.maximum(ends - SMOOTHING, 0)
    return list((sums[ends] - sums[starts]) / (ends - starts))


def curves(losses: Mapping[int, float], scores: Mapping[int, float], metric: str, best: int | None) -> Image.Image:
    """A run's loss and its held-out score, by step."""
    axes = _axes(height=3.2)
    axes.plot(list(losses), _smoothed(list(losses.values())), color=_COLOURS[0])
    axes.set(xlabel="step", ylabel=f"training loss, over {SMOOTHING} steps", ylim=(0, None))
    axes.grid(alpha=0.3)
    if scores:
        right = axes.twinx()
        right.spines["top"].set_visible(False)
        right.plot(list(scores), list(scores.values()), "o-", color=_COLOURS[2], markersize=4)
        right.set_ylabel(f"{metric} on the held-out images", color=_COLOURS[2])
        if best is not None and best in scores:
            right.plot(best, scores[best], "*", color=_COLOURS[1], markersize=13, label=f"best, at step {best}")
            axes.figure.legend(frameon=False, loc="outside upper right")
    return _image(axes)


def losses(curves: Mapping[str, tuple[int, Sequence[float]]]) -> Image.Image:
    """Each curve is its first step and its values."""
    axes = _axes(height=3)
    for (name, (first, values)), colour in zip(curves.items(), _COLOURS):
        means = _smoothed(values)
        axes.plot(np.arange(len(means)) + first + 1, means, color=colour, label=name)
    axes.set(xlabel="step", ylabel="loss", ylim=(0, None))
    axes.grid(alpha=0.3)
    axes.figure.legend(frameon=False, loc="outside right upper")
    return _image(axes)


def confusion(matrix: Sequence[Sequence[int]], classes: Sequence[str], title: str = "") -> Image.Image:
    """A row for each true class; a cell shows its share of the row, as a shade and in percent."""
    counts = np.array(matrix)
    shares = 100 * counts / np.maximum(counts.sum(1, keepdims=True), 1)
    side = float(np.clip(1.8 + 0.28 * len(counts), 3, 9))
    axes = _axes(side, side)
    axes.imshow(np.sqrt(shares), cmap="Blues", vmin=0, vmax=10)
    axes.set(xlabel="predicted", ylabel="true")
    axes.set_title(title, fontsize=8, parse_math=False, wrap=True)
    if len(counts) <= 70:
        names = [" ".join(name.split())[:24] for name in classes]
        font = 8 if len(counts) <= 30 else 5
        axes.set_xticks(range(len(names)), names, rotation=90, fontsize=font, parse_math=False)
        axes.set_yticks(range(len(names)), names, fontsize=font, parse_math=False)
    for row, col in np.argwhere(shares >= 0.5) if len(counts) <= 30 else ():
        ink = "white" if shares[row, col] > 35 else "black"
        axes.text(col, row, f"{shares[row, col]:.0f}", color=ink, fontsize=7, ha="center", va="center")
    return _image(axes)
