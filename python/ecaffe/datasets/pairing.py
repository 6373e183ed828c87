"""Pairs images with masks by their names.

An image's key is its name, less the beginning and the ending that all images share. A mask is named after one such
key, by a pattern that the other masks have too: image_3 goes with mask_3, and 21_training with 21_manual1.
"""

import itertools
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

_GAP = re.compile(r"^|$|(?=[-_. ])|(?<=[-_. ])|(?<=\d)(?=\D)|(?<=\D)(?=\d)")


class Pattern(NamedTuple):
    """What names have before and after their keys, in lower case."""

    beginning: str = ""
    ending: str = ""

    def name(self, key: str) -> str:
        folder, slash, stem = key.rpartition("/")
        return f"{folder}{slash}{self.beginning}{stem}{self.ending}"

    def key(self, name: str) -> str:
        folder, slash, stem = name.lower().rpartition("/")
        return f"{folder}{slash}{stem.removeprefix(self.beginning).removesuffix(self.ending)}"


@dataclass(frozen=True)
class Files:
    """Images and the masks that may be theirs. Each has a name: its path below its folder, with no suffix."""

    split: str
    images: dict[Path, str]
    masks: dict[str, Path]
    mask_folder: Path


@dataclass(frozen=True)
class Pairing:
    files: Files
    keys: dict[Path, str]
    patterns: Counter[Pattern]  # of the masks that are named after a key

    def pairs(self, patterns: Sequence[Pattern]) -> list[tuple[Path, Path]]:
        """An image that has no mask gets the path that it would have, for the error to name."""
        masks = self.files.masks
        in_lower_case = {name.lower(): path for name, path in masks.items()}
        found = []
        for image, key in self.keys.items():
            own = self.files.images[image]
            spelled = own if own.lower() == key else key
            names = [pattern.name(spelled) for pattern in patterns]
            fitting = (masks.get(name) or in_lower_case.get(name.lower()) for name in names)
            found.append((image, next(filter(None, fitting), self.files.mask_folder / f"{names[0]}.png")))
        return found


def name_of(path: Path, folder: Path) -> str:
    return path.relative_to(folder).with_suffix("").as_posix()


def _gaps(stem: str) -> list[int]:
    """Return the places between its words, numbers and marks."""
    return [match.start() for match in _GAP.finditer(stem)]


def shared_by(names: Iterable[str]) -> Pattern:
    """Return the whole words and numbers with which all these names begin, and end."""
    stems = {name.lower().rpartition("/")[2] for name in names}
    if len(stems) < 2:
        return Pattern()
    beginning = os.path.commonprefix(list(stems))
    ending = os.path.commonprefix([stem[::-1] for stem in stems])[::-1]
    starts = set.intersection(*({gap for gap in _gaps(stem) if gap <= len(beginning)} for stem in stems))
    ends = set.intersection(*({len(stem) - gap for gap in _gaps(stem)} for stem in stems))
    start = max(starts)
    end = max(length for length in ends if length <= len(ending))
    return Pattern(beginning[:start], ending[len(ending) - end :])


def _pattern_of(name: str, keys: set[str]) -> Pattern | None:
    """Of the keys in a mask's name, the longest counts."""
    name = name.lower()
    if name in keys:
        return Pattern()
    folder, slash, stem = name.rpartition("/")
    spans = sorted(itertools.combinations(_gaps(stem), 2), key=lambda span: span[0] - span[1])
    fitting = (span for span in spans if f"{folder}{slash}{stem[span[0] : span[1]]}" in keys)
    return next((Pattern(stem[:start], stem[end:]) for start, end in fitting), None)


def _pairings(files: Files, elsewhere: Pattern) -> Iterator[Pairing]:
    """From the whole names to the shortest keys."""
    names = set(map(str.lower, files.images.values()))
    tried = [Pattern()]
    for shared in (elsewhere, shared_by(names)):
        tried += [Pattern(ending=shared.ending), Pattern(beginning=shared.beginning), shared]
    if len(names) == 1 == len(files.masks):  # it shares nothing with another image, so any ending may go
        stem = Path(min(names)).name
        tried += [Pattern(ending=stem[gap:]) for gap in reversed(_gaps(stem)[1:])]
    for removed in dict.fromkeys(tried):
        keys = {image: removed.key(name) for image, name in files.images.items()}
        known = set(keys.values())
        if len(known) == len(names):
            yield Pairing(files, keys, Counter(filter(None, (_pattern_of(name, known) for name in files.masks))))


def _is_sure(pairing: Pairing) -> bool:
    """A number may stand in any name by chance. It is no chance if most masks have one pattern."""
    files = pairing.files
    are_whole = all(key == files.images[image].lower() for image, key in pairing.keys.items())
    if are_whole and any(not pattern.beginning for pattern in pairing.patterns):
        return True
    return 2 * max(pairing.patterns.values(), default=0) > min(len(files.images), len(files.masks))


def pair(groups: Sequence[Files]) -> list[Pairing]:
    """Return the best pairing of each group. It has no patterns if no mask is named after an image."""
    # A group of one image shares nothing by itself.
    elsewhere = shared_by(name for files in groups for name in files.images.values())
    found = []
    for files in groups:
        best = Pairing(files, {image: name.lower() for image, name in files.images.items()}, Counter())
        for pairing in filter(_is_sure, _pairings(files, elsewhere)):
            if max(pairing.patterns.values()) > max(best.patterns.values(), default=0):
                best = pairing
            if max(best.patterns.values()) >= min(len(files.images), len(files.masks)):
                break
        found.append(best)
    return found
