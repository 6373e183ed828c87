"""Results as one HTML page with nothing outside it, as Markdown, and as labelled panels."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from ecaffe.runtime.pictures import Picture

Table = Sequence[Sequence[str]]  # the first row is the header
Curves = Mapping[str, tuple[int, Sequence[float]]]  # each one's first step and values

_COLOURS = ("#555555", "#d55e00", "#0072b2")
_SMOOTHING = 25
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em; color: #222 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2em .9em; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
figure { margin: 1em 0 } img, svg { max-width: 100% } figcaption { color: #666 } svg text { font-size: 12px }
"""


def panels(pictures: Mapping[str, Picture], height: int = 240) -> Image.Image:
    """Side by side, each under its title."""
    font, gap, band = ImageFont.load_default(max(height // 16, 13)), height // 40, max(height // 11, 20)
    images = [Image.fromarray(picture) for picture in pictures.values()]
    width = int(np.clip(height * images[0].width // images[0].height, height // 2, 3 * height))
    sheet = Image.new("RGB", (len(images) * (width + gap) - gap, height + band), "white")
    for index, (title, image) in enumerate(zip(pictures, images)):
        sheet.paste(image.resize((width, height)), (index * (width + gap), band))
        ImageDraw.Draw(sheet).text((index * (width + gap), band // 2), title, "black", font, "lm")
    return sheet


def markdown(table: Table) -> str:
    header, *rows = table
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))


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


def _figure(caption: str, pictures: Mapping[str, Picture]) -> str:
    panels(pictures).save(encoded := io.BytesIO(), "JPEG", quality=90)
    source = f"data:image/jpeg;base64,{base64.b64encode(encoded.getvalue()).decode()}"
    image = f'<img alt="{escape(", ".join(pictures))}" src="{source}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>"


def page(
    title: str,
    paragraphs: Sequence[str],
    tables: Mapping[str, Table],
    curves: Curves,
    examples: Sequence[tuple[str, Mapping[str, Picture]]],
) -> str:
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>'
    ]
    parts += [f"<h1>{escape(title)}</h1>", *(f"<p>{escape(text)}</p>" for text in paragraphs)]
    parts += [f"<h2>{escape(name)}</h2>{_table(table)}" for name, table in tables.items()]
    parts += [f"<h2>Training loss by step, averaged over {_SMOOTHING}</h2>", _chart(curves)]
    parts += ["<h2>Examples</h2>", *(_figure(*example) for example in examples), "</html>\n"]
    return "\n".join(parts)
