"""Files that name a set's classes, as people and their tools write them."""

import itertools
import re
from dataclasses import dataclass, field
from pathlib import Path

from ecaffe.datasets import lists, tables
from ecaffe.errors import EcaffeError

Colour = tuple[int, ...]

MOST_CLASSES = 65535  # a mask has 16 bits at most
FILE_NAMES = ("classes.txt", "class_names.txt", "_classes.csv", "labelmap.txt", "labels.txt", "class_dict.csv")
_RGB = r"(\d{1,3})[\s,;]+(\d{1,3})[\s,;]+(\d{1,3})"
_COLOUR = re.compile(rf"^{_RGB}[\s,;]+|[\s,;]+{_RGB}$|:{_RGB}:[^:]*:[^:]*$")  # the last is CVAT's
_NUMBERED = re.compile(r"(\d{1,5})(?:\.0+)?[\s,;:]+(.+)")
_NUMBER_LAST = re.compile(r"(.+?)\s*[,;\t]\s*(\d{1,5})$")
_TABLE_ROW = re.compile(r"\d[\d.E+]*\s*[,;\t]")
_HEADING = r"(pixel[ _]?values?|(class|label)[ _]?(name|id|index)?s?|ids?|index|names?|values?|[rgb]|red|green|blue)"
_HEADER = re.compile(rf"{_HEADING}(\s*[,;\t]\s*{_HEADING})+", re.IGNORECASE)


@dataclass
class Classes:
    names: list[str] = field(default_factory=list)  # in the order of their labels
    colours: dict[Colour, int] = field(default_factory=dict)
    source: str = ""


def plain(name: str) -> str:
    return "background" if name.lower() == "_background_" else name


def _numbered(names: list[str]) -> dict[int, str] | None:
    if all(map(_NUMBER_LAST.fullmatch, names)) and not any(map(_NUMBERED.fullmatch, names)):
        names = [_NUMBER_LAST.sub(r"\2,\1", name) for name in names]
    matches = [_NUMBERED.fullmatch(name) for name in names]
    found = {int(match[1]): match[2].strip() for match in matches if match}
    return found if len(found) == len(names) and min(found) <= 1 and max(found) <= MOST_CLASSES else None


def _colour_columns(header: list[str]) -> list[int]:
    headings = [cell.lower() for cell in header]
    names = next((x for x in (("r", "g", "b"), ("red", "green", "blue")) if set(x) <= set(headings)), ())
    return [headings.index(name) for name in names]


def _colour_table(path: Path) -> list[str] | None:
    """If headings say where the colours are, a line for each row: its label and name, and then its RGB."""
    lines = lists.lines(path)
    for top, delimiter in itertools.product(range(min(3, len(lines))), ",;\t"):
        header = tables.cells_of(lines[top][1], delimiter)
        if colours := _colour_columns(header):
            break
    else:
        return None
    others = [column for column in range(len(header)) if column not in colours]
    kept = [column for column in others if re.fullmatch(_HEADING, header[column], re.IGNORECASE)]
    rows = [(place, tables.cells_of(line, delimiter)) for place, line in lines[top + 1 :]]
    texts = (cell for _, row in rows for column, cell in enumerate(row) if column in kept and cell)
    if all(tables.number(text) is not None for text in texts):  # the names are under a heading unknown to us
        return None
    if any(len(row) > len(header) for _, row in rows):  # a name holds the delimiter
        return None
    found = []
    for place, row in rows:
        row += [""] * (len(header) - len(row))
        levels = [tables.number(row[column]) for column in colours]
        if not all(level in range(256) for level in levels):
            raise EcaffeError(f"{path}:{place}: the colour is not three numbers from 0 to 255. Correct the line.")
        found.append(",".join([*(row[column] for column in kept), *(f"{level:.0f}" for level in levels)]))
    return found


def read(path: Path) -> Classes:
    """A class a line: its name, perhaps after its label, and perhaps with a colour before or after it."""
    lines = [line.replace('"', "") for line in _colour_table(path) or lists.words(path)]
    headers = [index for index, line in enumerate(lines[:3]) if _HEADER.fullmatch(line)]
    lines = lines[headers[-1] + 1 :] if headers else lines  # and any title above
    if lines[:1] == ["__ignore__"]:  # labelme gives it the label -1
        lines = lines[1:]
    if not lines:
        raise EcaffeError(f"{path}: it names no class. Write a class on each line.")
    matches = [_COLOUR.search(line) for line in lines]
    names = [line.replace(match[0], "") if match else line for line, match in zip(lines, matches)]
    if not _numbered(names) and (row := next(filter(_TABLE_ROW.match, names), None)):
        raise EcaffeError(
            f"{path}: {row!r} has a label before its name, but the rows do not all have one of their own, from 0 or 1 "
            "on. Write 'LABEL, NAME' on every line, or the names alone."
        )
    by_label = _numbered(names) or dict(enumerate(names))
    for name in names:
        if any("\ud800" <= char <= "\udfff" for char in name):
            raise EcaffeError(f"{path}: the name {name!a} is not UTF-8. Save the file as UTF-8.")
    colours = {tuple(int(n) for n in match.groups() if n): label for label, match in zip(by_label, matches) if match}
    if colours and len(colours) != len(names):
        raise EcaffeError(f"{path}: give every class a colour of its own, or none.")
    last = max(label for label in by_label if label != 255 or len(by_label) > 128 or len(by_label) == 1)  # 255 is void
    named = [plain(by_label.get(label, f"class {label}" if label else "background")) for label in range(last + 1)]
    return Classes(named, colours, path.name)


def beside(*folders: Path) -> Classes:
    """Those of the first such file in these folders, if there is one."""
    found = (path for folder in folders for name in FILE_NAMES if (path := lists.child(folder, name)))
    return next(map(read, found), Classes())
