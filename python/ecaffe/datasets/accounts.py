"""Accounts for every file under a data set's folder: one that was not used is counted in a note, with the reason."""

import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from ecaffe.datasets import lists
from ecaffe.images.sources import VIDEO_SUFFIXES

_MOST_NOTES = 12
UNUSED_SPLIT = "the set has another split for scoring"


def _files_under(folder: Path) -> Iterator[Path]:
    """Hidden files are the system's, and not the set's. A folder that links lead to is visited once."""
    visited = set()
    for place, inner, names in os.walk(folder, followlinks=True):
        if (real := os.path.realpath(place)) in visited:
            inner.clear()
            continue
        visited.add(real)
        inner[:] = sorted(name for name in inner if not name.startswith((".", "__MACOSX")))
        yield from (Path(place, name) for name in sorted(names) if not name.startswith("."))


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for every spelling of a path."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _usual_reason(path: Path, other_reason: str) -> str:
    if lists.is_image_name(path.name):
        return "no image, mask or list of the set goes with them"
    return "they are videos" if path.suffix.lower() in VIDEO_SUFFIXES else other_reason


def unused_files(
    folder: Path,
    used: Iterable[Path],
    left_out: Mapping[Path, str] | None = None,
    other_reason: str = "the layout has no use for them",
) -> list[str]:
    """`left_out` gives the reason for a file, or for all in a folder."""
    identities = set(map(_identity, used)) - {None}
    reasons = left_out or {}
    groups: dict[tuple[Path, str], list[Path]] = {}
    for path in _files_under(folder):
        if _identity(path) not in identities:
            given = (reasons[place] for place in (path, *path.parents) if place in reasons)
            reason = next(given, _usual_reason(path, other_reason))
            place = folder.joinpath(*path.relative_to(folder).parts[:-1][:2])
            groups.setdefault((place, reason), []).append(path)
    by_size = sorted(groups.items(), key=lambda group: -len(group[1]))
    notes = [
        f"Not used, as {reason}: {len(paths):,} of the files in {place}, such as {paths[0].relative_to(place)}."
        for (place, reason), paths in by_size[:_MOST_NOTES]
    ]
    if rest := [path for _, paths in by_size[_MOST_NOTES:] for path in paths]:
        notes.append(f"Not used, for these and like reasons: {len(rest):,} more files, such as {rest[0]}.")
    return notes
