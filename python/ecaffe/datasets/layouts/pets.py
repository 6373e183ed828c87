"""Oxford-IIIT Pet: images/, and annotations/ with trimaps/, trainval.txt and test.txt."""

from pathlib import Path

from ecaffe.datasets import lists
from ecaffe.datasets.classes import Classes
from ecaffe.datasets.layouts.layout import Choices, Layout, Pair, Translated, file_of

_VOID = 255
_LABELS = (None, 1, 0, _VOID)  # a trimap has 1 for the pet, 2 for the background and 3 for the band between


def find(root: Path, choices: Choices) -> Layout | None:
    images = lists.subfolder(root, "images")
    trimaps = lists.subfolder(root, "annotations/trimaps", "trimaps")
    if not images or not trimaps:
        return None

    def pairs(names: list[str]) -> list[Pair]:
        return [(file_of(images, x), Translated(file_of(trimaps, x, ("png",)), _LABELS)) for x in names]

    listed = [lists.child(trimaps.parent, name) for name in ("trainval.txt", "test.txt")]
    train, val = ([line.split()[0] for line in lists.listed_names(path)] if path else [] for path in listed)
    if not any(listed):
        train = [path.stem for path in lists.images_in(trimaps)]
    own = Classes(["background", "pet"])
    return Layout("Oxford Pets' trimaps", pairs(train), pairs(val), own, void=_VOID, read=list(filter(None, listed)))
