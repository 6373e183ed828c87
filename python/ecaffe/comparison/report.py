"""Results as one HTML page with nothing outside it, and as Markdown."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
from PIL import Image, ImageDraw, ImageFont

Table = Sequence[Sequence[str]]  # the first row is the header
Curves = Mapping[str, tuple[int, Sequence[float]]]  # each one's first step and values
Figures = Mapping[str, Sequence[tuple[str, Image.Image]]]  # by heading, each with its caption

_COLOURS = ("#555555", "#d55e00", "#0072b2")
_SMOOTHING = 25
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em; color: #222 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2em .9em; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
figure { margin: 1em 0 } img, svg { max-width: 100% } figcaption { color: #666 } svg text { font-size: 12px }
"""


def confusion(matrix: Sequence[Sequence[int]], classes: Sequence[str]) -> Image.Image:
    """A row for each true class; a cell shows its share of the row, as a shade and in percent."""
    counts, font = np.array(matrix), ImageFont.load_default(12)
    cell = int(np.clip(880 // len(counts), 1, 36))
    names = [f"{name[:30]} {index}" for index, name in enumerate(classes)] if cell >= 12 else []
    left, top = int(max(map(font.getlength, names), default=0)) + 10, 20
    shares = counts / np.maximum(counts.sum(1, keepdims=True), 1)
    grid = Image.fromarray((245 - shares[..., None] ** 0.5 * (237, 197, 138)).astype(np.uint8))
    sheet = Image.new("RGB", (left + cell * len(counts), top + cell * len(counts)), "white")
    sheet.paste(grid.resize((cell * len(counts),) * 2, Image.Resampling.NEAREST), (left, top))
    draw, middles = ImageDraw.Draw(sheet), (np.arange(len(names)) + 0.5) * cell
    for row, (name, y) in enumerate(zip(names, middles)):
        draw.text((left - 5, top + y), " ".join(name.split()), "black", font, "rm")
        if cell >= 20 or row % 5 == 0:
            draw.text((left + y, top / 2), str(row), "black", font, "mm")
        for col in np.flatnonzero(shares[row] > 0.005) if cell >= 24 else ():
            ink = "white" if shares[row, col] > 0.3 else "black"
            draw.text((left + middles[col], top + y), f"{100 * shares[row, col]:.0f}", ink, font, "mm")
    return sheet


def with_column(table: Table, title: str, by_first_cell: Mapping[str, str]) -> Table:
    return [(*table[0], title), *((*row, by_first_cell.get(row[0], "-")) for row in table[1:])]


def markdown(table: Table) -> str:
    header, *rows = table
    rule = ["---", *["---:"] * (len(header) - 1)]
    cells = ([escape(cell, quote=False).replace("|", "&#124;") for cell in row] for row in (header, rule, *rows))
    return "".join(f"| {' | '.join(row)} |\n" for row in cells)


def _table(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return "<table>" + row(table[0], "th") + "".join(row(cells, "td") for cells in table[1:]) + "</table>"


def _chart(curves: Curves) -> str:
    smoothed = {
        name: [(first + i + 1, float(np.mean(values[max(i + 1 - _SMOOTHING, 0) : i + 1]))) for i in range(len(values))]
        for name, (first, values) in curves.items()
    }
    steps, top = (
        max(max((p[axis] for points in smoothed.values() for p in points), default=1), 1e-9) for axis in (0, 1)
    )
    parts = []
    for share in (0, 0.25, 0.5, 0.75, 1):
        x, y = 50 + 660 * share, 250 - 240 * share
        parts.append(
            f'<path d="M50 {y}H710" stroke="#ddd"/><text x="44" y="{y + 4}" text-anchor="end">{top * share:.2f}</text>'
        )
        parts.append(f'<text x="{x}" y="268" text-anchor="middle">{steps * share:.0f}</text>')
    for index, ((name, points), colour) in enumerate(zip(smoothed.items(), _COLOURS)):
        line = " ".join(f"{50 + 660 * step / steps:.1f},{250 - 240 * value / top:.1f}" for step, value in points)
        parts.append(f'<polyline points="{line}" fill="none" stroke="{colour}" stroke-width="1.5"/>')
        parts.append(f'<text x="640" y="{30 + 16 * index}" fill="{colour}">{escape(name)}</text>')
    return f'<svg viewBox="0 0 740 275" width="740" role="img" aria-label="loss by step">{"".join(parts)}</svg>'


def _figure(caption: str, image: Image.Image) -> str:
    image.save(encoded := io.BytesIO(), "JPEG", quality=90)
    source = f"data:image/jpeg;base64,{base64.b64encode(encoded.getvalue()).decode()}"
    return f'<figure><img alt="" src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'


def page(title: str, paragraphs: Sequence[str], tables: Mapping[str, Table], curves: Curves, figures: Figures) -> str:
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>'
    ]
    parts += [f"<h1>{escape(title)}</h1>", *(f"<p>{escape(text)}</p>" for text in paragraphs)]
    parts += [f"<h2>{escape(name)}</h2>{_table(table)}" for name, table in tables.items()]
    if curves:
        parts += [f"<h2>Training loss by step, averaged over {_SMOOTHING}</h2>", _chart(curves)]
    for heading, shown in figures.items():
        parts += [f"<h2>{escape(heading)}</h2>", *(_figure(*figure) for figure in shown)]
    return "\n".join([*parts, "</html>\n"])


def markdown_page(title: str, notes: Sequence[str], tables: Mapping[str, Table]) -> str:
    sections = [f"## {name}\n\n{markdown(table)}" for name, table in tables.items()]
    return "\n".join([f"# {title}\n", "".join(f"- {note}\n" for note in notes), *sections])
