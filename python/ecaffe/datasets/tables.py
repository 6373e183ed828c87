"""Tables of text: read as people and spreadsheets save them, and written so that spreadsheets keep them."""

import csv
import math
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from ecaffe import files
from ecaffe.datasets import lists
from ecaffe.errors import EcaffeError

Cells = list[str]


def number(cell: str) -> float | None:
    """With a decimal point or a decimal comma."""
    plain = re.fullmatch(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?", cell)
    value = float(cell.replace(",", ".")) if plain else math.nan
    return value if math.isfinite(value) else None


def cells_of(line: str, delimiter: str) -> Cells:
    try:
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        return [line]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _splittings(line: str) -> list[Cells]:
    """By each delimiter; last by spaces, of a line that a spreadsheet has kept in one cell."""
    line = line.replace("\xa0", " ")
    return [*(cells_of(line, mark) for mark in "\t;,"), cells_of(line, " "), line.strip(',;"\t ').split()]


def read(path: Path, is_data: Callable[[Cells], bool], wanted: str) -> tuple[Cells, list[tuple[int, Cells]]]:
    """The header, if any, and the numbered rows. The delimiter is the one that makes the most rows data.

    Lines before the first row are titles, unless they look like a damaged row.
    """
    lines = lists.lines(path)
    if not lines:
        raise EcaffeError(f"{path}: the file has no rows. Each should be {wanted}.")
    rows = max(zip(*(_splittings(line) for _, line in lines)), key=lambda rows: sum(map(is_data, rows)))
    header: Cells = []
    data: list[tuple[int, Cells]] = []
    for (place, line), row in zip(lines, rows):
        if is_data(row):
            data.append((place, row))
        elif data or lists.IMAGE_NAME.search(line) or re.fullmatch(r"[\d\s.,;\"-]+", line):
            raise EcaffeError(f"{path}:{place}: {line[:60]!r} is not {wanted}. Correct or remove the line.")
        else:
            header = row
    if not data:
        raise EcaffeError(f"{path}:{lines[-1][0]}: no line is {wanted}. Is this the right file?")
    return header, data


def _as_text(cell: str, is_first: bool) -> str:
    """A spreadsheet would run a cell that starts like a formula. './' stops that, and keeps a path valid."""
    if cell.lstrip().startswith(("=", "+", "-", "@")):
        cell = ("./" if is_first else "'") + cell
    # Where ';' or a tab parts the cells, only the quotes of a line's first cell are heeded.
    return cell if is_first else re.sub(r"([;\t\r\n])(?=[\s\"]*[=+\-@])", r"\1'", cell)


def _cell(value: object, is_first: bool) -> str:
    text = _as_text(value, is_first) if isinstance(value, str) else "" if value is None else str(value)
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;\t"\r\n]', text) else text


def csv_text(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The first column holds file names."""
    lines = (",".join(_cell(value, index == 0) for index, value in enumerate(row)) for row in (header, *rows))
    return "".join(f"{line}\n" for line in lines)


def write(path: Path, text: str) -> None:
    files.write(path, text if text.isascii() else "\ufeff" + text)  # Excel knows UTF-8 by the mark alone
