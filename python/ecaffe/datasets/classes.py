"""Files that name a set's classes, as people and their tools write them."""

import itertools
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from ecaffe import files
from ecaffe.datasets import lists, tables
from ecaffe.errors import EcaffeError

Colour = tuple[int, ...]

MOST_CLASSES = 65535  # a mask has 16 bits at most
ANY_COLOUR: Colour = ()  # among a set's colours, it stands for those that are not listed
VOID_NAMES = {"void", "unlabelled", "unlabeled", "ignore", "ignored", "__ignore__", "nodata", "no data"}
FILE_NAMES = ("classes.txt", "class_names.txt", "_classes.csv", "labelmap.txt", "labels.txt", "class_dict.csv")
_RGB = r"(\d{1,3})[\s,;]+(\d{1,3})[\s,;]+(\d{1,3})"
_COLOUR = re.compile(rf"^{_RGB}[\s,;]+|[\s,;]+{_RGB}$|:{_RGB}:[^:]*:[^:]*$")  # the last is CVAT's
_NUMBERED = re.compile(r'"?([0-9]{1,5})(?:\.0+)?"?(?:\s*=\s*|[\s,;:]+)(.+)')
_NUMBER_LAST = re.compile(r"(.+?)\s*[,;=\t]\s*(\d{1,5})$")
_SPACE_AND_NUMBER = re.compile(r"(.+?):? +(\d{1,5})")
_TABLE_ROW = re.compile(r"\d[\d.E+]*\s*[,;\t]")
_HEADING = r"(pixel[ _]?values?|(class|label)[ _]?(name|id|index)?s?|ids?|index|names?|values?|[rgb]|red|green|blue)"
_HEADER = re.compile(rf"{_HEADING}(\s*[,;\t]\s*({_HEADING}|colou?r|hex|rgb))+", re.IGNORECASE)
_BRACKETED_COLOUR = re.compile(rf"\s*[:=]?\s*[(\[]\s*{_RGB}\s*[)\]]")
_LONE_HEADING = re.compile(r"(class|label|category)[ _]?names?|names?|class(es)?|labels|categor(y|ies)", re.IGNORECASE)
_COMMENT = re.compile(r"#+(\s.*)?|#label:color.*")
_REST = r"""["']?(?:\*|everything else)["']?"""
_NAMED_REST = re.compile(rf"{_REST}[\s,;:]+(.+)|(.+?)\s*[,;:\t]\s*{_REST}|(.+?)\s+\*", re.IGNORECASE)
_HEX_COLOUR = re.compile(r"#([0-9a-f]{6})\b", re.IGNORECASE)
_VOCS_VOID = {"border", "boundary", "ambiguous"}  # what people call its 255
_ADE = "objectInfo150.txt"


@dataclass
class Classes:
    names: list[str] = field(default_factory=list)  # in the order of their labels
    colours: dict[Colour, int] = field(default_factory=dict)
    path: Path | None = None
    void: int | None = None
    is_numbered: bool = False  # the file gives each name's label
    leaves_out_zero: bool = False  # it has no line for label 0, which is then called background
    is_a_plain_list: bool = False  # of names alone, one on each line
    values: dict[int, str] = field(default_factory=dict)  # where the masks' values are not the classes' numbers
    rest: str | None = None  # the name of every value that is not among those
    note: str = ""  # on what was guessed of the file
    other: "Classes | None" = None  # a reading of the file that may fit the masks better

    @property
    def source(self) -> str:
        return self.path.name if self.path else ""

    def fitted_to(self, count: int) -> "Classes":
        """The reading for masks that hold so many labels."""
        fits = len(self.names) == count and not self.values
        return self.other if self.other and len(self.other.names) == count and not fits else self


def plain(name: str) -> str:
    """As text that any file or terminal can take, with no stray spaces."""
    name = files.printable(" ".join(name.split()))
    return "background" if name.lower() == "_background_" else name


def is_heading(line: str) -> bool:
    return bool(_LONE_HEADING.fullmatch(line.strip(",;\t ")))


def _end_in_labels(names: list[str]) -> bool:
    """'cat 0' and 'dog 1' do. 'lane 0' and 'lane 1' are names, as they differ in their numbers alone."""
    matches = list(filter(None, map(_SPACE_AND_NUMBER.fullmatch, names)))
    labels = [int(match[2]) for match in matches]
    return len({match[1] for match in matches}) == len(names) > 1 and (0 in labels or labels != sorted(labels))


def _numbered(names: list[str]) -> dict[int, str] | None:
    if _end_in_labels(names) and not any(map(_NUMBER_LAST.fullmatch, names)):
        names = [_SPACE_AND_NUMBER.sub(r"\1,\2", name) for name in names]
    if all(map(_NUMBER_LAST.fullmatch, names)) and not any(map(_NUMBERED.fullmatch, names)):
        names = [_NUMBER_LAST.sub(r"\2,\1", name) for name in names]
    matches = [_NUMBERED.fullmatch(name) for name in names]
    found = {int(match[1]): lists.bare(match[2]) for match in matches if match}
    if len(found) < len(names) or max(found) > MOST_CLASSES:
        return None
    return found if min(found) <= 1 or all(re.match(r'[\d."]+\s*[,;:=\t]', name) for name in names) else None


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


def _without_header(lines: list[str]) -> list[str]:
    headers = [index for index, line in enumerate(lines[:3]) if _HEADER.fullmatch(line.replace('"', ""))]
    lines = lines[headers[-1] + 1 :] if headers else lines  # and any title above
    return lines[1:] if lines[:1] == ["__ignore__"] else lines  # labelme gives it the label -1


def _are_class_numbers(by_label: dict[int, str]) -> bool:
    """Return whether the labels count the classes, from 0 or 1 and with few gaps; 255 may be void."""
    labels = {label for label, name in by_label.items() if label != 255 or name.lower() not in VOID_NAMES | _VOCS_VOID}
    return bool(labels) and min(labels) <= 1 and max(labels) < 2 * len(labels) + 2


def _parsed(path: Path, lines: list[str], may_be_numbered: bool = True) -> Classes:
    rests = [plain(lists.bare(match[match.lastindex or 0])) for match in map(_NAMED_REST.fullmatch, lines) if match]
    if len(rests) > 1:
        raise EcaffeError(f"{path}: it names everything else twice, as '{rests[0]}' and '{rests[1]}'. Keep one.")
    lines = [line for line in lines if not _NAMED_REST.fullmatch(line)]
    if not lines:
        raise EcaffeError(f"{path}: it names no class. Write a class on each line.")
    lines = [re.sub(r'"([0-9]{1,3})"', r"\1", line) for line in lines]
    matches = [_COLOUR.search(line) for line in lines]
    names = [lists.bare(line.replace(match[0], "")) if match else line for line, match in zip(lines, matches)]
    numbered = _numbered(names) if may_be_numbered else None
    if not numbered and (row := next(filter(_TABLE_ROW.match, names), None)):
        raise EcaffeError(
            f"{path}: {row!r} has a label before its name, but the rows do not all have one of their own. "
            "Write 'LABEL, NAME' on every line, or the names alone."
        )
    by_label = numbered or dict(enumerate(names))
    for name in names:
        if any("\ud800" <= char <= "\udfff" for char in name):
            raise EcaffeError(f"{path}: the name {name!a} is not UTF-8. Save the file as UTF-8.")
    colours = {tuple(int(n) for n in match.groups() if n): label for label, match in zip(by_label, matches) if match}
    if colours and (len(colours) != len(names) or max(map(max, colours)) > 255):
        raise EcaffeError(f"{path}: give every class a colour of its own, of three numbers from 0 to 255; or none.")
    colours |= {ANY_COLOUR: MOST_CLASSES} if colours and rests else {}
    common = Classes([], colours, path, is_numbered=bool(numbered), leaves_out_zero=0 not in by_label and not rests)
    if rests or not _are_class_numbers(by_label):
        values = {label: plain(name) for label, name in sorted(by_label.items())}
        return replace(common, names=list(values.values()), values=values, rest=next(iter(rests), None))
    last = max(label for label in by_label if label != 255 or len(by_label) > 128)
    named = [plain(by_label.get(label, f"class {label}" if label else "background")) for label in range(last + 1)]
    return replace(common, names=named, is_a_plain_list=not numbered and not colours)


def _with_numbers_in_doubt(path: Path, lines: list[str]) -> Classes:
    """'1 lane' may be a label and its name, or just a name."""
    found = _parsed(path, lines)
    if found.rest or not found.is_numbered or not all(re.match(r"[0-9]+ [^\s,;:=]", line) for line in lines):
        return found
    whole = _parsed(path, lines, may_be_numbered=False)
    whole.note = f"The numbers in {path} are read as part of the names. If they are labels, write 'LABEL, NAME'."
    if len(set(found.names)) < len(found.names):
        return whole
    note = f"The numbers in {path} are read as labels. If they are part of the names, write 'LABEL, NAME'."
    return replace(found, other=whole, note=note if len(whole.names) != len(found.names) else "")


def _of_ade(path: Path) -> Classes:
    """ADE20K's table, whose names start at 1."""
    rows = [line.split("\t") for _, line in lists.lines(path)[1:]]
    if not rows or [row[0].strip() for row in rows] != [str(label) for label in range(1, len(rows) + 1)]:
        raise EcaffeError(f"{path}: its rows are not numbered from 1 on. Unpack the set again.")
    names = [plain(re.split("[,;]", row[-1])[0]) for row in rows]
    return Classes(["void", *names], path=path, void=0, is_numbered=True)


def read(path: Path) -> Classes:
    """A class a line: its name, perhaps after its label, and perhaps with a colour before or after it."""
    if path.name.lower() == _ADE.lower():
        return _of_ade(path)
    if table := _colour_table(path):
        return _parsed(path, table)
    written = [line for _, line in lists.lines(path, comments=False) if not _COMMENT.fullmatch(line)]
    if len(written) == 1 and not re.search(r'[\d"]', written[0]):  # all on one line
        written = re.split(r"\s*[,;\t]\s*", lists.bare(written[0]))
    written = [_BRACKETED_COLOUR.sub(r" \1 \2 \3", line) for line in written]
    if all(_HEX_COLOUR.search(line) or _NAMED_REST.fullmatch(line) for line in _without_header(written)):
        written = [_HEX_COLOUR.sub(lambda match: " ".join(map(str, bytes.fromhex(match[1]))), x) for x in written]
    lines = _without_header([lists.bare(line) for line in written])
    if len(lines) > 2 and is_heading(written[0]) and len(lines) == len(written):
        note = f"The first line of {path}, '{lines[0]}', is read as a heading. If it is a class, put it in quotes."
        return replace(_with_numbers_in_doubt(path, lines[1:]), note=note)
    marked = [line for line in written if line.startswith("#")]
    if not marked:
        return _with_numbers_in_doubt(path, lines)
    readings = []
    for kept, role in ((lines, "a class"), ([line for line in lines if line not in marked], "a comment")):
        with suppress(EcaffeError):
            note = f"In {path}, '{plain(marked[0])}' is read as {role}. Start a comment with '# ', or quote a name."
            readings.append(replace(_parsed(path, kept), note=note))
    if marked == written[: len(marked)] and not re.match("#[0-9]", marked[0]):  # lines at the top are likelier remarks
        readings.reverse()
    return replace(readings[0], other=next(iter(readings[1:]), None)) if readings else _parsed(path, lines)


def named_after(colours: Iterable[Colour]) -> Classes:
    """Return a class for each colour, with a name such as '#ff0000'."""
    labels = {colour: label for label, colour in enumerate(colours)}
    return Classes([f"#{bytes(colour).hex()}" for colour in labels], labels, is_numbered=True)


def colours_named(names: Sequence[str]) -> list[Colour]:
    """Undo `named_after`. It is empty for any other names."""
    return [tuple(bytes.fromhex(name[1:])) for name in names] if all(map(_HEX_COLOUR.fullmatch, names)) else []


def beside(*folders: Path) -> Classes:
    """Those of the first such file in these folders, if there is one."""
    found = (path for folder in folders for name in (*FILE_NAMES, _ADE) if (path := lists.child(folder, name)))
    return next(map(read, found), Classes())
