"""Nets side by side as an image: a row for each layer that has a window or joins branches."""

from collections.abc import Mapping

from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Arc

from ecaffe import files
from ecaffe.caffe.graph.node import Node
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Blob, pair_text, size_text

FORMATS = (".png", ".svg", ".pdf")
MOST_ROWS = 1000
_COLUMNS = {"layer": 0.13, "type": 0.38, "shape": 0.52, "eST": 0.69, "receptive field": 0.76}


def _is_shown(node: Node) -> bool:
    return bool(node.tops and node.tops[0].axes and (node.windows or len(node.bottoms) != 1))


def _rows(nets: list[list[Node]]) -> dict[str, int]:
    """A layer has the same row in every net."""
    names: list[str] = []
    for nodes in nets:
        place = 0
        for node in filter(_is_shown, nodes):
            if node.name not in names:
                names.insert(place, node.name)
            place = names.index(node.name) + 1
    return {name: row for row, name in enumerate(names)}


def _draw(axes: Axes, nodes: list[Node], rows: dict[str, int], widest: int) -> None:
    made_at: dict[Blob, int] = {}
    for node in nodes:
        sources = [made_at[blob] for blob in node.bottoms if blob in made_at]
        if not _is_shown(node):
            made_at.update(dict.fromkeys(node.tops, sources[0]) if sources else {})
            continue
        row = rows[node.name]
        top = node.tops[0]
        made_at.update(dict.fromkeys(node.tops, row))
        for source in sources:
            bulge = min(0.02 * (abs(row - source) - 1), 0.2) + 1e-3
            axes.add_patch(
                Arc((0.11, (row + source) / 2), bulge, abs(row - source), theta1=90, theta2=270, color="grey")
            )
        est = [window.est for window in node.windows] or [1, 1]
        fields = [axis.receptive_field for axis in top.axes]
        shade = colormaps["Oranges"](min(0.11 * (max(est).bit_length() - 1), 0.6)) if max(est) > 1 else "#f2f2f2"
        axes.barh(row, 0.63, 0.86, 0.12, color=shade)
        axes.barh(row, 0.23 * max(fields) / widest, 0.86, 0.755, color="#9ecae1")
        axes.plot(0.11, row, "o", color="grey", markersize=2.5)
        positions = (
            node.name[-26:],
            node.type,
            size_text(top.dims[1:]),
            pair_text(est) * bool(node.windows),
            pair_text(fields),
        )
        for x, text in zip(_COLUMNS.values(), positions):
            axes.text(x, row, text, va="center", fontsize=7.5, parse_math=False)
    for title, x in _COLUMNS.items():
        axes.text(x, -1, title, va="center", fontsize=7.5, fontweight="bold")


def plot(nets: Mapping[str, list[Node]], out: files.AnyPath) -> None:
    shown = [node for nodes in nets.values() for node in nodes if _is_shown(node)]
    if not str(out).lower().endswith(FORMATS):
        raise EcaffeError(f"{out}: cannot draw in this format. End the name in {', '.join(FORMATS)}.")
    if not 0 < len(shown) <= MOST_ROWS * len(nets):
        raise EcaffeError(f"{out}: a drawing holds 1 to {MOST_ROWS} layers with a map. Use the table, without --plot.")
    rows = _rows(list(nets.values()))
    widest = max(x.receptive_field for node in shown for x in node.tops[0].axes)
    figure = Figure((6.5 * len(nets), 0.2 * (len(rows) + 3)))
    for index, (title, nodes) in enumerate(nets.items()):
        axes = figure.add_axes((index / len(nets), 0, 1 / len(nets), 1), xlim=(0, 1), ylim=(len(rows), -3))
        axes.axis("off")
        axes.text(_COLUMNS["layer"], -2.2, title, va="center", fontsize=10, parse_math=False)
        _draw(axes, nodes, rows, widest)
    with files.replacing(out) as partial:
        figure.savefig(partial, dpi=110)
