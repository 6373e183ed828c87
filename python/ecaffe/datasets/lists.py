"""List files and folders of pictures, as people save them."""

import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from ecaffe import files
from ecaffe.errors import EcaffeError

PICTURE_SUFFIXES = ("jpg", "jpeg", "png", "bmp", "tif", "tiff", "webp", "ppm", "pgm", "gif")
MAX_BYTES = 256 * 2**20

PICTURE_NAME = re.compile(rf"\.(?:{'|'.join(PICTURE_SUFFIXES)})\b", re.IGNORECASE)
_PAIR = re.compile(
    rf"""["']?(.+?\.(?:{"|".join(PICTURE_SUFFIXES)}))["']?[\s,;]+["']?(.+?)["']?[\s,;]*""", re.IGNORECASE
)


def lines(path: Path) -> list[tuple[int, str]]:
    """The numbered lines that are neither blank nor comments."""
    text = files.decode(files.read_bytes(path, "a list", MAX_BYTES))
    if "\0" in text:
        raise EcaffeError(f"{path}: this is a binary file, not a list. Save it as plain text.")
    numbered = enumerate((line.strip() for line in text.split("\n")), 1)
    return [(number, line) for number, line in numbered if line.strip(',;"\t ') and not line.startswith("#")]


def bare(line: str) -> str:
    """Without the quotes and empty cells that a spreadsheet adds."""
    return line.strip(",;\t ").strip('"').strip()


def words(path: Path) -> list[str]:
    """One name a line."""
    return [bare(line) for _, line in lines(path)]


def is_picture_name(name: str) -> bool:
    return "." in name and name.rpartition(".")[2].lower() in PICTURE_SUFFIXES


@contextmanager
def reading_folders() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise EcaffeError(f"{error.filename}: {error.strerror}. Give the folder of a data set.") from None


def locate(written: str, root: Path) -> Path:
    """A listed path. One from another machine is found by its longest ending that exists under `root`."""
    path = PurePosixPath(written.replace("\\", "/"))
    parts = [part for part in path.parts if part != "/"]
    for candidate in (root / path, *(root.joinpath(*parts[first:]) for first in range(len(parts)))):
        for form in ("NFC", "NFD"):  # macOS stores accents apart from their letters
            for spelled in (str(candidate), unicodedata.normalize(form, str(candidate))):
                if os.path.isfile(spelled):
                    return Path(spelled)
    return root / path


def pairs(path: Path) -> list[tuple[Path, Path]]:
    """A picture and its mask on each line, apart by white space, a comma or a semicolon."""
    found = []
    for index, (number, line) in enumerate(lines(path)):
        if match := _PAIR.fullmatch(line):
            found.append((locate(match[1], path.parent), locate(match[2], path.parent)))
        elif index > 0 or re.search(r"\.\w{3}\b", line):  # else a header
            raise EcaffeError(f"{path}:{number}: {line[:60]!r} is not a picture and its mask. Write both paths.")
    return found


def pictures_in(folder: Path, suffixes: tuple[str, ...] = PICTURE_SUFFIXES) -> list[Path]:
    """At any depth, but for hidden files such as macOS's ._NAME."""
    found = (path for path in folder.rglob("*") if path.suffix[1:].lower() in suffixes)
    return sorted(p for p in found if not any(part.startswith(".") for part in p.relative_to(folder).parts))


def named_pictures(given: Sequence[files.AnyPath]) -> dict[Path, Path]:
    """Pictures, and those in folders; each with its path below the folder, or just its name."""
    named: dict[Path, Path] = {}
    for place in map(Path, given):
        found = pictures_in(place) if os.path.isdir(place) else [place]
        if not found or not os.path.exists(place):
            raise EcaffeError(f"{place}: there is no picture here. Give picture files, or folders of them.")
        named |= {path: path.relative_to(place if place.is_dir() else place.parent) for path in found}
    return named


def subfolder(parent: Path, *names: str) -> Path | None:
    """The first of these folders that is there, in any case."""
    folders = {path.name.lower(): path for path in sorted(parent.iterdir()) if path.is_dir()}
    return next((folders[name.lower()] for name in names if name.lower() in folders), None)
