"""List files and folders of images, as people save them."""

import json
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import Any

from ecaffe import files
from ecaffe.errors import EcaffeError

IMAGE_SUFFIXES = ("jpg", "jpeg", "png", "bmp", "tif", "tiff", "webp", "ppm", "pgm", "gif")
MAX_BYTES = 256 * 2**20
MAX_JSON_BYTES = 2**30

IMAGE_NAME = re.compile(rf"\.(?:{'|'.join(IMAGE_SUFFIXES)})\b", re.IGNORECASE)
_IN_NO_PATH = re.compile("[\0\ud800-\udc7f\udd00-\udfff]")
_LABELLED = re.compile(r"""["']?(.+?)["']?[\s,;]+["']?(-?\d{1,9})["']?[\s,;]*""")
_PAIR = re.compile(rf"""["']?(.+?\.(?:{"|".join(IMAGE_SUFFIXES)}))["']?[\s,;]+["']?(.+?)["']?[\s,;]*""", re.IGNORECASE)


def lines(path: Path, comments: bool = True) -> list[tuple[int, str]]:
    """The numbered lines that are not blank, nor start with '#' if there are `comments`."""
    text = files.read_text(path, "a list", MAX_BYTES)
    if "\0" in text:
        raise EcaffeError(f"{path}: this is a binary file, not a list. Save it as plain text.")
    numbered = enumerate((line.strip() for line in text.split("\n")), 1)
    filled = [(number, line) for number, line in numbered if line.strip(',;"\t ')]
    return [(number, line) for number, line in filled if not (comments and line.startswith("#"))]


def bare(line: str) -> str:
    """Without the quotes and empty cells that a spreadsheet adds."""
    line = line.strip(",;\t ")
    is_quoted = len(line) > 1 and line[0] == line[-1] == '"' and '"' not in line[1:-1].replace('""', "")
    return line[1:-1].replace('""', '"').strip() if is_quoted else line


def words(path: Path, comments: bool = True) -> list[str]:
    """One name a line."""
    return [bare(line) for _, line in lines(path, comments)]


def is_blank(path: Path) -> bool:
    return os.path.isfile(path) and (not path.stat().st_size or not lines(path))


def listed_names(path: Path) -> list[str]:
    """Of a split. One that is empty is named in a note, as the others may still serve."""
    return [] if is_blank(path) else words(path)


def is_image_name(name: str) -> bool:
    return "." in name and name.rpartition(".")[2].lower() in IMAGE_SUFFIXES


@contextmanager
def reading_folders() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise EcaffeError(f"{error.filename}: {error.strerror}. Give the folder of a data set.") from None


def locate(written: str, root: Path) -> Path:
    """A listed path. One from another machine is found by its longest ending that exists under `root`."""
    path = PurePosixPath(_IN_NO_PATH.sub("?", written).replace("\\", "/"))
    parts = [part for part in path.parts if part != "/"]
    candidates = [root / path, *(root.joinpath(*parts[first:]) for first in range(len(parts)))]
    for candidate in candidates:
        for form in ("NFC", "NFD"):  # macOS stores accents apart from their letters
            for spelled in (str(candidate), unicodedata.normalize(form, str(candidate))):
                if os.path.isfile(spelled):
                    return Path(spelled)
    in_other_case = (child(root, "/".join(parts[first:])) for first in range(len(parts)))  # Windows does not mind
    return next((found for found in in_other_case if found and os.path.isfile(found)), root / path)


def pairs(path: Path, root: Path) -> list[tuple[Path, Path]]:
    """An image and its mask on each line, apart by white space, a comma or a semicolon."""
    found = []
    for index, (number, line) in enumerate(lines(path)):
        if match := _PAIR.fullmatch(line):
            found.append((locate(match[1], root), locate(match[2], root)))
        elif index > 0 or re.search(r"\.\w{3}\b", line):  # else a header
            raise EcaffeError(f"{path}:{number}: {line[:60]!r} is not an image and its mask. Write both paths.")
    return found


def is_labelled(path: Path) -> bool:
    """Return whether it starts as Caffe's lists do."""
    return any(_LABELLED.fullmatch(line) and IMAGE_NAME.search(line) for _, line in lines(path)[:2])


def labelled(path: Path) -> list[tuple[str, int]]:
    """Caffe's lists: a file's name and its class number on each line."""
    found = []
    for index, (number, line) in enumerate(lines(path)):
        if match := _LABELLED.fullmatch(line):
            found.append((match[1], int(match[2])))
        elif index > 0 or IMAGE_NAME.search(line):  # else a header
            raise EcaffeError(f"{path}:{number}: {line[:60]!r} is not an image and its class number. Write both.")
    if not found:
        raise EcaffeError(f"{path}: it lists no image. Write an image and its class number on each line.")
    return found


def read_json(path: Path) -> Any:
    try:
        return json.loads(files.read_text(path, "a JSON file", MAX_JSON_BYTES))
    except (ValueError, RecursionError) as error:
        line = f":{error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
        raise EcaffeError(f"{path}{line}: it is cut off, or not valid JSON. Export it again.") from None


def json_files(folder: Path) -> list[Path]:
    found = (path for path in sorted(folder.iterdir()) if path.suffix.lower() == ".json" and path.name[0] != ".")
    return [path for path in found if path.is_file()]


def has_key(path: Path, keys: str) -> bool:
    """Whether a JSON file has one of the keys, 'a|b', near either end. The whole may be large."""
    with path.open("rb") as file:
        start = file.read(2**16)
        file.seek(max(path.stat().st_size - 2**16, 0) // 4 * 4)
        text = (start + file.read()).replace(b"\0", b"")
    return bool(re.search(rf'"({keys})"\s*:'.encode(), text))


def images_in(folder: Path, suffixes: tuple[str, ...] = IMAGE_SUFFIXES) -> list[Path]:
    """At any depth, but for hidden files such as macOS's ._NAME."""
    found = (path for path in folder.rglob("*") if path.suffix[1:].lower() in suffixes)
    return sorted(p for p in found if not any(part.startswith(".") for part in p.relative_to(folder).parts))


def named_images(given: Sequence[files.AnyPath]) -> dict[Path, Path]:
    """Images, and those in folders; each with its path below the folder, or just its name."""
    named: dict[Path, Path] = {}
    for place in map(Path, given):
        found = images_in(place) if os.path.isdir(place) else [place]
        if not found or not os.path.exists(place):
            raise EcaffeError(f"{place}: there is no image here. Give image files, or folders of them.")
        named |= {path: path.relative_to(place if place.is_dir() else place.parent) for path in found}
    return named


@lru_cache(16)
def _entries(folder: Path, changed: tuple[int, int, int]) -> dict[str, str]:
    return {name.lower(): name for name in sorted(os.listdir(folder))}


def child(parent: Path, *names: str) -> Path | None:
    """The first of these files or folders that is there, in any case. A name may have slashes."""
    for name in names:
        path = parent
        try:
            for part in name.split("/"):
                if not (path / part).exists():
                    status = path.stat()
                    part = _entries(path, (status.st_ino, status.st_mtime_ns, status.st_size))[part.lower()]
                path /= part
        except (KeyError, OSError, ValueError):
            continue
        return path
    return None


def subfolder(parent: Path, *names: str) -> Path | None:
    return next((path for name in names if (path := child(parent, name)) and path.is_dir()), None)


def subfolders(parent: Path) -> list[Path]:
    return sorted(Path(x.path) for x in os.scandir(parent) if x.is_dir() and not x.name.startswith((".", "__MACOSX")))


def levels_from(top: Path, depth: int = 3) -> Iterator[list[Path]]:
    """The folder, and then those a few levels down, where archives unpack."""
    level = [top]
    yield level
    for _ in range(depth):
        yield (level := [below for folder in level for below in subfolders(folder)])


def folders_from(top: Path, depth: int = 3) -> Iterator[Path]:
    return (folder for level in levels_from(top, depth) for folder in level)


def find_root(folder: Path, *evidence: str) -> Path | None:
    """The folder that holds all of `evidence`."""
    found = (root for root in folders_from(folder) if all(child(root, name) for name in evidence))
    return next(found, None) if folder.is_dir() else None
