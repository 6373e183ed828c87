"""The report's charts."""

import io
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
        axes.figure.savefig(encoded := io.BytesIO(), format="png", dpi=200)
    return Image.open(encoded)


def densities(lines: Mapping[str, Sequence[Point]], metric: str) -> Image.Image:
    axes = _axes()
    for (name, points), colour in zip(lines.items(), _COLOURS[1:]):
        times, scores, _ = zip(*points)
        axes.plot(times, scores, "o-", color=colour, label=name)
        axes.scatter(times, scores, color=colour, zorder=4)  # above the labels
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}  # a line may pass under a label
    for point in next(reversed(list(lines.values()))):
        label = f"stride {point.label}"
        axes.annotate(label, point[:2], xytext=(0, 8), textcoords="offset points", ha="center", bbox=backing)
    axes.margins(0.12, 0.15)
    axes.set(xlabel="ms per picture", ylabel=metric, xlim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return _image(axes)


def losses(curves: Mapping[str, tuple[int, Sequence[float]]]) -> Image.Image:
    """Each curve is its first step and its values."""
    axes = _axes(height=3)
    for (name, (first, values)), colour in zip(curves.items(), _COLOURS):
        means = [np.mean(values[max(end - SMOOTHING, 0) : end]) for end in range(1, len(values) + 1)]
        axes.plot(np.arange(len(means)) + first + 1, means, color=colour, label=name)
    axes.set(xlabel="step", ylabel="loss", ylim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend(frameon=False)
    return _image(axes)


def confusion(matrix: Sequence[Sequence[int]], classes: Sequence[str]) -> Image.Image:
    """A row for each true class; a cell shows its share of the row, as a shade and in percent."""
    counts = np.array(matrix)
    shares = 100 * counts / np.maximum(counts.sum(1, keepdims=True), 1)
    side = float(np.clip(1.8 + 0.28 * len(counts), 3, 9))
    axes = _axes(side, side)
    axes.imshow(np.sqrt(shares), cmap="Blues", vmin=0, vmax=10)
    axes.set(xlabel="predicted", ylabel="true")
    if len(counts) <= 70:
        names, font = [" ".join(name.split())[:24] for name in classes], 8 if len(counts) <= 30 else 5
        axes.set_xticks(range(len(names)), names, rotation=90, fontsize=font, parse_math=False)
        axes.set_yticks(range(len(names)), names, fontsize=font, parse_math=False)
    for row, col in np.argwhere(shares >= 0.5) if len(counts) <= 30 else ():
        ink = "white" if shares[row, col] > 35 else "black"
        axes.text(col, row, f"{shares[row, col]:.0f}", color=ink, fontsize=7, ha="center", va="center")
    return _image(axes)
