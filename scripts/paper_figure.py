"""Draw the paper's Figure 1 from the nets in prototxt/figure1: python scripts/paper_figure.py docs/figure1.png"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.node import Node
from ecaffe.geometry import Blob, Lattice, size_text

NETS = Path(__file__).parents[1] / "prototxt/figure1"
SHARED, NEW = "#9ecae1", "#fdd9b5"
SIDE = 18  # of the input, and so of every panel


def maps_of(folder: str) -> tuple[list[Blob], list[Node]]:
    """The input and each window's output; and those windows' layers."""
    nodes = graph.resolve(prototxt.read(NETS / folder / "deploy.prototxt")).nodes
    layers = [node for node in nodes if node.windows]
    return [nodes[0].tops[0], *(node.tops[0] for node in layers)], layers


def draw_map(axes: Axes, blob: Blob, original: Blob) -> None:
    lattice = Lattice.between(original.axes[0], blob.axes[0])
    on_lattice = np.isin(np.arange(blob.size[0]), [lattice.position(index) for index in range(original.size[0])])
    colours = ListedColormap([NEW, SHARED])
    axes.pcolormesh(np.outer(on_lattice, on_lattice), cmap=colours, vmin=0, vmax=1, edgecolors="white", linewidth=0.5)
    axes.set(xlim=(0, SIDE), ylim=(SIDE, 0), aspect="equal")
    axes.axis("off")


def draw_taps(axes: Axes, reader: Node) -> None:
    window = reader.windows[0]
    taps = np.arange(window.kernel) * window.spacing + 0.5
    axes.plot(*np.meshgrid(taps, taps), "o", color="black", markersize=3)


def caption(blob: Blob, maker: Node | None) -> str:
    title = f"{blob.name}: {size_text(blob.size)}"
    if not maker:
        return f"{title}\nthe input\n"
    window = maker.windows[0]
    return f"{title}\n{maker.type} {window.kernel}x{window.kernel}\nstride {window.stride}, eST {window.est}"


def draw(out: Path) -> None:
    originals = maps_of("baseline")[0]
    figure = Figure((11, 5.2), layout="constrained")
    figure.get_layout_engine().set(h_pad=0.12)
    for row, folder, title in zip(figure.subplots(2, len(originals)), ("baseline", "dense"), ("original", "dense")):
        blobs, layers = maps_of(folder)
        for axes, blob, original, maker in zip(row, blobs, originals, [None, *layers]):
            draw_map(axes, blob, original)
            axes.set_title(caption(blob, maker), fontsize=9, loc="left")
        for axes, reader in zip(row, layers):
            draw_taps(axes, reader)
        row[0].text(-1, SIDE / 2, title, rotation=90, ha="right", va="center", fontsize=12)
    legend = [
        Patch(color=SHARED, label="a value that the original computes"),
        Patch(color=NEW, label="a new value of the dense net"),
        Line2D(
            [], [], color="black", marker="o", markersize=3, linestyle="", label="read by the next map's first value"
        ),
    ]
    figure.legend(handles=legend, loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(out, dpi=110)


if __name__ == "__main__":
    draw(Path(sys.argv[1]))
