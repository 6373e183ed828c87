"""Images with an age each, laid out as ChaLearn's: Train.csv and Validation.csv beside their folders."""

import os
import re
from pathlib import Path
from typing import NamedTuple

from ecaffe.datasets import accounts, lists, splits, tables
from ecaffe.datasets.layouts.layout import Choices
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath

OLDEST = 150  # above this a number is no age, but a year or a lost decimal mark


class Aged(NamedTuple):
    image: Path
    age: float
    deviation: float | None


def _file_column(row: tables.Cells) -> int | None:
    return next((index for index, cell in enumerate(row) if lists.is_image_name(cell)), None)


def _is_data(row: tables.Cells) -> bool:
    return _file_column(row) is not None and any(tables.number(cell) is not None for cell in row)


def _columns(path: Path, header: tables.Cells, first: tables.Cells) -> tuple[int, int, int | None]:
    """Of the file, the age and the deviation: by the header's names, or else in that order."""
    file = _file_column(first) or 0
    names = {index: name.lower() for index, name in enumerate(header) if index != file and len(header) >= len(first)}
    spreads = [index for index, name in names.items() if re.search(r"std|dev|sigma|σ|\bsd\b", name)]
    ages = [i for i, name in names.items() if re.search(r"(?<![a-z])age|mean|avg", name) and i not in spreads]
    if ages:
        return file, ages[0], next(iter(spreads), None)
    if not 2 <= len(first) - file <= 3:
        raise EcaffeError(f"{path}: cannot tell which column is the age. Add a header, such as file;age;deviation.")
    return file, file + 1, file + 2 if len(first) > file + 2 else None


def read_ages(path: Path, folder: Path) -> list[Aged]:
    header, rows = tables.read(path, _is_data, "an image's file name and its age")
    file, age, deviation = _columns(path, header, rows[0][1])
    found = []
    for place, row in rows:
        if len(row) != len(rows[0][1]) and not (header and age < len(row) <= len(header) and deviation is None):
            raise EcaffeError(
                f"{path}:{place}: the row has {len(row)} cells, and the first has {len(rows[0][1])}. Fill it in; "
                "and where commas part the cells, put numbers with a decimal comma in quotes."
            )
        values = [tables.number(row[i]) if i < len(row) else None for i in (age, deviation) if i is not None]
        numbers = [value for value in values if value is not None and 0 <= value <= OLDEST]
        if len(numbers) < len(values) or _file_column(row) != file:
            raise EcaffeError(
                f"{path}:{place}: the cells are {row}. Give a file, then an age and any deviation from 0 to {OLDEST}."
            )
        places = [lists.locate(row[file], root) for root in (folder, path.parent)]
        image = next(filter(os.path.isfile, places), places[0])
        found.append(Aged(image, numbers[0], numbers[1] if len(numbers) > 1 else None))
    return found


def _table(root: Path, names: tuple[str, ...]) -> Path | None:
    found = {path.name.lower(): path for path in sorted(root.iterdir()) if path.is_file()}
    spellings = (
        f"{name}{ending}.{suffix}" for name in names for ending in ("", "_gt") for suffix in ("csv", "tsv", "txt")
    )
    return next((found[name] for name in spellings if name in found), None)


def _split(root: Path, names: tuple[str, ...]) -> list[Aged]:
    table = _table(root, names)
    return read_ages(table, lists.subfolder(root, table.stem, *names, "images") or root) if table else []


def tables_in(folder: AnyPath, split: str) -> list[Path]:
    return list(filter(None, (_table(Path(folder), names) for names in splits.names_for(split))))


def open_ages(folder: AnyPath, val_only: bool, choices: Choices) -> tuple[list[Aged], list[Aged], list[str], bool]:
    """Return train, val, notes, and whether the val split was chosen here."""
    split = choices.split
    notes: list[str] = []
    with lists.reading_folders():
        train, val = (_split(Path(folder), names) for names in splits.names_for(split))
    if not train and not val:
        raise EcaffeError(
            f"{folder}: no data set found. It should hold Train.csv and Validation.csv, with an image's file "
            "name and its age on each line, and the images in Train/ and Validation/."
        )
    read = tables_in(folder, split)
    account = accounts.unused_files(Path(folder), [*(each.image for each in train + val), *read])
    val_is_chosen = not val
    train, val = splits.settled(train, val, Path(folder), notes, split, choices.rule)
    train = [] if val_only else train
    return train, val, notes + account, val_is_chosen
