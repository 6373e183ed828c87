"""A folder of images beside a folder of masks, with or without splits: mmsegmentation's, or labelme's VOC export."""

import itertools
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ecaffe.datasets import accounts, classes, lists, masks, splits
from ecaffe.datasets.layouts.layout import AmbiguousLayout, Choices, Layout, Pair
from ecaffe.errors import EcaffeError

_IMAGES = ("images", "image", "imgs", "img", "JPEGImages", "img_dir")
_MASKS = ("masks", "mask", "labels", "label", "annotations", "SegmentationClassPNG", "SegmentationClass", "ann_dir")
_ENDINGS = ("", "_mask", "_label", "_gt", "_seg", "_l")
_MOST_FOLDERS = 12  # that are paired by their content; more are likely a classifier's classes
_SAMPLES = 4


@dataclass(frozen=True)
class Beside:
    """The images and the masks of one split, each by its path below its folder, with no suffix."""

    images: dict[str, Path]
    masks: dict[str, Path]
    mask_folder: Path


def relative_to(folder: Path, choices: Choices) -> Choices:
    """The folders may be given from the set's, or from the current one."""

    def within(given: str | None) -> str | None:
        if given is None or (not os.path.isabs(given) and (folder / given).is_dir()) or not os.path.isdir(given):
            return given
        return os.path.relpath(given, folder)

    return replace(choices, picture_folder=within(choices.picture_folder), mask_folder=within(choices.mask_folder))


def _by_stem(folder: Path) -> dict[str, Path]:
    """Of two files of one stem, the later counts; the other is then noted as not used."""
    return {str(path.relative_to(folder).with_suffix("")): path for path in lists.images_in(folder)}


def _split_folders(
    root: Path, images: Sequence[str], labels: Sequence[str], split: str
) -> list[tuple[Path, Path] | None]:
    whole = [lists.subfolder(root, *names) for names in (images, labels)]
    found: list[tuple[Path, Path] | None] = []
    for names in splits.names_for(split):
        outer = lists.subfolder(root, *names)  # train/images
        first, second = (outer and lists.subfolder(outer, *kind) for kind in (images, labels))
        if not (first and second):  # images/train
            first, second = (folder and lists.subfolder(folder, *names) for folder in whole)
        found.append((first, second) if first and second else None)
    return [(whole[0], whole[1]), None] if not any(found) and whole[0] and whole[1] else found


def _beside(folders: tuple[Path, Path] | None, ending: str | None) -> Beside | None:
    labels = _by_stem(folders[1]) if folders else {}
    if not folders or not labels:  # as where annotations/ holds COCO's JSON
        return None
    images: dict[str, Path] = {}
    for path in lists.images_in(folders[0]):
        name = str(path.relative_to(folders[0]).with_suffix(""))
        is_a_mask = path.is_relative_to(folders[1]) if folders[0] != folders[1] else ending and name.endswith(ending)
        if not is_a_mask or folders[0].is_relative_to(folders[1]) and folders[0] != folders[1]:
            # Two images of one stem share their mask. No file's name holds a zero.
            images[f"{name}\0{path.suffix}" if name in images else name] = path
    return Beside(images, labels, folders[1])


def sides(root: Path, choices: Choices) -> list[Beside | None]:
    """For train and for val."""
    images = [choices.picture_folder] if choices.picture_folder else _IMAGES
    found: dict[str, list[Beside | None]] = {}
    for name in [choices.mask_folder] if choices.mask_folder else _MASKS:
        both = [_beside(pair, choices.mask_ending) for pair in _split_folders(root, images, [name], choices.split)]
        if any(both) and not (name == "SegmentationClass" and "SegmentationClassPNG" in found):
            found[name] = both
    rivals = [name for name, both in found.items() if any(side and _endings(side) for side in both)]
    if len(rivals) > 1:
        raise AmbiguousLayout(
            f"{root}: both {rivals[0]}/ and {rivals[1]}/ hold masks for its images. Choose with --mask-folder "
            f"{rivals[0]} or --mask-folder {rivals[1]}.",
            [{"mask_folder": name} for name in rivals],
        )
    return found[(rivals or list(found))[0]] if found else [None, None]


def stem_of(name: str) -> str:
    return name.partition("\0")[0]


def cuts(name: str) -> Iterator[tuple[str, str]]:
    """Each way to part a name into a beginning and an ending, the longest beginning first."""
    starts = [match.start() for match in re.finditer(r"[-_. ]|(?<=\d)(?=[^\W\d])", name)]
    yield from ((name[:start], name[start:]) for start in [len(name), *reversed(starts)] if "/" not in name[start:])


def _keys(side: Beside) -> dict[str, str]:
    """What each image's masks start with: its name, less any ending that all images have and no mask does."""
    stems = {name: stem_of(name).lower() for name in side.images}
    shared = {stem.rpartition("_")[2] if "_" in Path(stem).name else "" for stem in stems.values()}
    ending = shared.pop() if len(shared) == 1 else ""
    if not ending.isalpha() or any(f"_{ending}" in name.lower() for name in side.masks):
        return stems
    return {name: stem.removesuffix(f"_{ending}") for name, stem in stems.items()}


def _endings(side: Beside) -> Counter[str]:
    keys = set(_keys(side).values())
    found = (next((end for start, end in cuts(name.lower()) if start in keys), None) for name in side.masks)
    return Counter(ending for ending in found if ending is not None)


def has_usual_endings(side: Beside) -> bool:
    return not _endings(side).keys().isdisjoint(_ENDINGS)


def _chosen_endings(root: Path, both: Iterable[Beside], choices: Choices) -> Sequence[str]:
    if choices.mask_ending is not None:
        return [re.sub(r"(?i)\.(png|tiff?|bmp|gif|jpe?g)$", "", choices.mask_ending).lower()]
    counts = Counter[str]()
    images = 0
    for side in both:
        counts.update(_endings(side))
        images += len(side.images)
    usual = [ending for ending in _ENDINGS if ending in counts]
    common = usual or [ending for ending, count in counts.most_common() if 2 * count >= max(counts.values())]
    has_two_each = len(common) > 1 and sum(counts[ending] for ending in common) > images
    if has_two_each:
        first, second = (ending or "''" for ending in common[:2])
        raise AmbiguousLayout(
            f"{root}: its images have masks that end in {first} and in {second}, and these are not a black and white "
            f"mask for each class. Choose with --mask-ending={first} or --mask-ending={second}.",
            [{"mask_ending": ending} for ending in common],
        )
    return common or [""]


def _matched(side: Beside, endings: Sequence[str]) -> list[Pair]:
    in_lower_case = {name.lower(): path for name, path in side.masks.items()}
    found: list[Pair] = []
    for name, key in _keys(side).items():
        stem = stem_of(name)
        fitting = (side.masks.get(stem + ending) or in_lower_case.get(key + ending) for ending in endings)
        found.append((side.images[name], next(filter(None, fitting), side.mask_folder / f"{stem}{endings[0]}.png")))
    return found


def unused_splits(root: Path) -> dict[Path, str]:
    places = [root, *lists.subfolders(root)]
    return {place / name: accounts.UNUSED_SPLIT for place in places for name in ("test", "testing")}


def find(root: Path, choices: Choices) -> Layout | None:
    both = sides(root, choices)
    if not any(side and side.images for side in both):
        return None
    endings = _chosen_endings(root, filter(None, both), choices)
    train, val = (_matched(side, endings) if side else [] for side in both)
    name = "a folder of images and one of masks"
    if endings[0]:
        name += f" that end in {endings[0]}"
    return Layout(name, train, val, classes.beside(root), left_out=unused_splits(root))


def _look_like(side: Beside) -> bool:
    """Whether the masks go with the images by name, and look more like masks than the images do."""
    endings = [ending for ending, _ in _endings(side).most_common(1)]
    pairs = [pair for pair in _matched(side, endings) if pair[1].exists()] if endings else []
    if 2 * len(pairs) <= len(side.images):
        return False
    some = pairs[:: -(-len(pairs) // _SAMPLES)]
    try:
        return all(masks.likeness(mask) > masks.likeness(image) for image, mask in some)
    except EcaffeError:
        return False


def find_by_content(root: Path, choices: Choices) -> Layout | None:
    """Two folders of any names."""
    outer = lists.subfolder(root, *splits.EVERY_NAME)
    names = [folder.name for folder in lists.subfolders(outer or root)]
    if not 2 <= len(names) <= _MOST_FOLDERS:
        return None
    wanted = ([given] if given else names for given in (choices.picture_folder, choices.mask_folder))
    tried = [replace(choices, picture_folder=a, mask_folder=b) for a, b in itertools.product(*wanted) if a != b]
    fitting = [each for each in tried if any(side and _look_like(side) for side in sides(root, each))]
    # An image of the labels in colour looks like a mask beside the photographs, and like an image beside the masks.
    fitting = [each for each in fitting if each.picture_folder not in {other.mask_folder for other in fitting}]
    if len(fitting) > 1:
        first, second = (f"--picture-folder {x.picture_folder} --mask-folder {x.mask_folder}" for x in fitting[:2])
        raise AmbiguousLayout(
            f"{root}: two pairs of its folders are images with masks. Choose with {first} or {second}."
        )
    layout = find(root, fitting[0]) if fitting else None
    if layout:
        layout.notes.append(
            f"By what they hold, {fitting[0].picture_folder}/ is taken for the images and {fitting[0].mask_folder}/ "
            "for their masks. --picture-folder and --mask-folder say otherwise."
        )
    return layout
