"""Results as one HTML page with nothing outside it, and as Markdown."""

import base64
import io
from collections.abc import Mapping, Sequence
from html import escape

from PIL import Image

Table = Sequence[Sequence[str]]  # the first row is the header
Figures = Mapping[str, Sequence[tuple[str, Image.Image]]]  # by heading, each with its caption

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 62em; margin: 2em auto; padding: 0 1em; color: #222 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2em .9em; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
figure { margin: 1em 0 } img { max-width: 100%; height: auto } figcaption { color: #666 }
.scroll { overflow-x: auto } td { white-space: nowrap } th { vertical-align: bottom }
h1, p, figcaption { overflow-wrap: anywhere }
@media (max-width: 40em) { table { font-size: 12px } th, td { padding: .2em .4em } }
"""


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

    rows = row(table[0], "th") + "".join(row(cells, "td") for cells in table[1:])
    return f'<div class="scroll"><table>{rows}</table></div>'


def _figure(caption: str, image: Image.Image) -> str:
    is_chart = "dpi" in image.info  # drawn at twice its size, to be sharp on any screen
    kind, width = ("png", image.width // 2) if is_chart else ("jpeg", image.width)
    encoded = io.BytesIO()
    image.convert("RGB").save(encoded, kind, quality=90)
    source = f"data:image/{kind};base64,{base64.b64encode(encoded.getvalue()).decode()}"
    return f'<figure><img alt="" width="{width}" src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'


def page(title: str, paragraphs: Sequence[str], tables: Mapping[str, Table], figures: Figures) -> str:
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(title)}</title><style>{_STYLE}</style>",
    ]
    parts += [f"<h1>{escape(title)}</h1>", *(f"<p>{escape(text)}</p>" for text in paragraphs)]
    parts += [f"<h2>{escape(name)}</h2>{_table(table)}" for name, table in tables.items()]
    for heading, shown in figures.items():
        parts += [f"<h2>{escape(heading)}</h2>", *(_figure(*figure) for figure in shown)]
    return "\n".join([*parts, "</html>\n"])


def markdown_page(title: str, notes: Sequence[str], tables: Mapping[str, Table]) -> str:
    sections = [f"## {name}\n\n{markdown(table)}" for name, table in tables.items()]
    return "\n".join([f"# {title}\n", "".join(f"- {note}\n" for note in notes), *sections])
