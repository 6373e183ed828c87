"""Images with a box each, laid out as CUB-200-2011."""

from collections.abc import Callable
from pathlib import Path

from ecaffe.datasets import lists, ranges, tables
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath, Progress
from ecaffe.images.reading import PixelScale

Box = tuple[float, ...]  # x, y, width, height


def _by_id(path: Path, fits: Callable[[tables.Cells], bool], wanted: str) -> dict[float, tables.Cells]:
    found: dict[float, tables.Cells] = {}
    rows = tables.read(path, lambda row: len(row) > 1 and tables.number(row[0]) is not None and fits(row[1:]), wanted)
    for place, (key, *cells) in rows[1]:
        if found.setdefault(tables.number(key) or 0, cells) != cells:
            raise EcaffeError(f"{path}:{place}: the id {key} is on an earlier line too. Keep one of them.")
    return found


def _box(cells: tables.Cells) -> Box:
    return tuple(value for value in map(tables.number, cells) if value is not None)


def _is_box(cells: tables.Cells) -> bool:
    return len(cells) == len(_box(cells)) == 4 and min(_box(cells)[2:]) > 0


def open_boxes(folder: AnyPath, progress: Progress) -> list[tuple[Path, Box]]:
    """The test images; all of them, where there is no train_test_split.txt."""
    root = lists.find_root(Path(folder), "images.txt", "bounding_boxes.txt")
    if not root:
        raise EcaffeError(f"{folder}: no data set found. It should hold images/, images.txt and bounding_boxes.txt.")
    names = _by_id(root / "images.txt", lambda cells: lists.is_image_name(cells[-1]), "an id and an image's path")
    facts = {"bounding_boxes.txt": _by_id(root / "bounding_boxes.txt", _is_box, "id x y width height")}
    if (split := root / "train_test_split.txt").exists():
        facts[split.name] = _by_id(split, lambda cells: _box(cells) in ((0,), (1,)), "an id, and 1 (train) or 0 (test)")
    for name, rows in facts.items():
        if absent := sorted(names.keys() ^ rows.keys()):
            raise EcaffeError(
                f"{root / name}: the id {absent[0]:.0f} is in only one of it and images.txt. Add the line."
            )
    tested = [key for key in sorted(names) if split.name not in facts or _box(facts[split.name][key]) == (0,)]
    if not tested:
        raise EcaffeError(f"{split}: no image is marked 0, for test. Mark some, or remove the file to use all.")
    items = [
        (lists.locate(" ".join(names[key]), root / "images"), _box(facts["bounding_boxes.txt"][key])) for key in tested
    ]
    ranges.survey_images([], items, folder, progress, (), PixelScale())
    return items
