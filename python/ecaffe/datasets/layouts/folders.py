"""A folder of images beside a folder of masks, with or without splits: mmsegmentation's, or labelme's VOC export."""

import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from ecaffe.datasets import accounts, classes, lists, naming, pairing
from ecaffe.datasets.layouts import folder_pairs
from ecaffe.datasets.layouts.layout import AmbiguousLayout, Choices, Layout, Pair
from ecaffe.datasets.pairing import Files, Pairing, Pattern
from ecaffe.errors import EcaffeError


class Unpaired(EcaffeError):
    """No mask is named after an image. Another layout may yet explain the files."""


def is_of_all_classes(pattern: Pattern) -> bool:
    """Return whether it adds nothing to an image's name, or just a word such as 'mask'."""
    added = "_".join(pattern).strip("-_. ")
    return not added or (naming.is_of_masks(added) and added.isalpha())


def _chosen_patterns(root: Path, found: Pairing, ending: str | None) -> list[Pattern]:
    if ending is not None:
        ending = re.sub(r"\.(png|tiff?|bmp|gif|jpe?g)$", "", ending.lower())
        fitting = [pattern for pattern, _ in found.patterns.most_common() if pattern.ending == ending]
        return fitting[:1] or [Pattern(ending=ending)]
    most = max(found.patterns.values(), default=0)
    common = [pattern for pattern, count in found.patterns.most_common() if 2 * count >= most]
    chosen = list(filter(is_of_all_classes, found.patterns)) if any(map(is_of_all_classes, common)) else common
    if len(chosen) > 1 and sum(found.patterns[pattern] for pattern in chosen) > len(found.keys):
        first, second = (pattern.ending or "''" for pattern in chosen[:2])
        advice = f"Choose with --mask-ending={first} or --mask-ending={second}."
        raise AmbiguousLayout(
            f"{root}: its images have masks named as {chosen[0].name('NAME')} and as {chosen[1].name('NAME')}, "
            "and these are not a black and white mask for each class. "
            + (advice if first != second else "Move one kind out of the folder."),
            [{"mask_ending": pattern.ending} for pattern in chosen],
        )
    return chosen


def paired(root: Path, groups: Sequence[Files], ending: str | None = None) -> tuple[list[Pair], list[Pair], str]:
    """Return train, val, and how the masks are named, in words."""
    pairings = pairing.pair(groups)
    if unpaired := [each.files for each in pairings if not each.patterns]:
        raise Unpaired(
            f"{root}: no mask is named after an image; a mask is {next(iter(unpaired[0].masks.values()))}, and an "
            f"image {next(iter(unpaired[0].images))}. Rename the masks, or list each image with its mask in train.txt."
        )
    chosen = [_chosen_patterns(root, each, ending) for each in pairings]
    usual = Counter(pattern for patterns in chosen for pattern in patterns).most_common(1)[0][0]
    found: dict[str, list[Pair]] = {"train": [], "val": []}
    for each, patterns in zip(pairings, chosen):
        pairs = each.pairs(patterns)
        present = set(each.files.masks.values())
        labelled = [pair for pair in pairs if pair[1] in present]
        # Images may be unlabelled. But where masks are left over too, the names are at fault.
        has_spare_masks = len(each.files.masks) > sum(each.patterns.values())
        found[each.files.split] += pairs if has_spare_masks else labelled
    parts = [f"{verb} {part}" for verb, part in zip(("begin with", "end in"), usual) if part]
    return found["train"], found["val"], f" that {' and '.join(parts)}" if parts else ""


def unused_splits(root: Path) -> dict[Path, str]:
    places = [root, *lists.subfolders(root)]
    return {place / name: accounts.UNUSED_SPLIT for place in places for name in ("test", "testing")}


def find(root: Path, choices: Choices) -> Layout | None:
    groups = folder_pairs.find(root, choices)
    if not groups:
        return None
    train, val, named = paired(root, groups, choices.mask_ending)
    name = f"a folder of images and one of masks{named}"
    unlabelled = {image: "they have no mask" for files in groups for image in files.images}
    return Layout(name, train, val, classes.beside(root), left_out=unlabelled | unused_splits(root))
