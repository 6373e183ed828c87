"""Finds the folders of a set's images and of its masks, in every split, by their names or by the user's flags."""

import itertools
import math
import os
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from ecaffe.datasets import lists, masks, naming, pairing, splits
from ecaffe.datasets.layouts.layout import AmbiguousLayout, Choices
from ecaffe.datasets.pairing import Files

Place = tuple[str, str]  # a split's name and a region's; either may be empty
Kind = dict[Place, Path]  # folders that hold the same thing, such as train/masks and val/masks

_MOST_KINDS = 12  # more are a classifier's classes
_SAMPLES = 4
_JPEG = (".jpg", ".jpeg")


def relative_to(folder: Path, choices: Choices) -> Choices:
    """The folders may be given from the set's, or from the current one."""

    def within(given: str | None) -> str | None:
        if given is None or (not os.path.isabs(given) and (folder / given).is_dir()) or not os.path.isdir(given):
            return given
        return os.path.relpath(given, folder)

    return replace(choices, picture_folder=within(choices.picture_folder), mask_folder=within(choices.mask_folder))


def _split_folders(parent: Path) -> list[Path]:
    return [folder for folder in lists.subfolders(parent) if folder.name.lower() in splits.EVERY_NAME]


def _places_of(folder: Path) -> Kind:
    """For a folder that is in no split: the splits in it, or else itself."""
    return {(inner.name.lower(), ""): inner for inner in _split_folders(folder)} or {("", ""): folder}


def _kinds(root: Path) -> dict[str, Kind]:
    """Group images/train, train/images, train_images and train/REGION/images under the name 'images'."""
    found: dict[str, Kind] = defaultdict(dict)
    spellings: dict[str, str] = {}

    def add(name: str, places: Kind) -> None:
        found[spellings.setdefault(name.lower(), name)] |= places

    for folder in lists.subfolders(root):
        split, rest = naming.split_in(folder.name)
        if split and not rest and lists.subfolders(folder):
            for inner in lists.subfolders(folder):
                inner_split, inner_rest = naming.split_in(inner.name)
                for name in {inner.name, inner_rest if inner_split else inner.name}:
                    add(name, {(split, ""): inner})
                for deeper in [] if _has_a_role(inner.name) else lists.subfolders(inner):
                    add(deeper.name, {(split, inner.name): deeper})
        elif split and not _split_folders(folder):
            add(rest, {(split, ""): folder})
        else:
            add(folder.name, _places_of(folder))

    # A folder stands under its name with and without a split's word. The one that joins more folders counts.
    names = sorted(found, key=lambda name: (-len(found[name]), len(name)))
    seen: set[Path] = set()
    for name in names:
        if seen.issuperset(found[name].values()):
            del found[name]
        else:
            seen.update(found[name].values())
    return found


def _has_a_role(name: str) -> bool:
    return naming.is_of_images(name) or naming.is_of_masks(name)


def _given(root: Path, name: str, kinds: dict[str, Kind]) -> Kind:
    """A flag names a kind, or a folder by its path from the set's or from each split's."""
    looked_for = {(split.name.lower(), ""): lists.subfolder(split, name) for split in _split_folders(root)}
    in_splits = {place: inner for place, inner in looked_for.items() if inner}
    named = next((kind for own, kind in kinds.items() if own.lower() == name.lower().rstrip("/")), in_splits)
    folder = lists.subfolder(root, name)
    return named or (_places_of(folder) if folder else {})


def in_one_folder(folder: Path, split: str, ending: str | None) -> Files:
    """A mask among the images has the `ending`; or a word such as 'mask'; or a JPEG of its own name."""
    found = lists.images_in(folder)
    if ending is not None:
        own = [path for path in found if ending.lower() in (x.lower()[-len(ending) :] for x in (path.name, path.stem))]
    else:
        photographs = {path.with_suffix("") for path in found if path.suffix.lower() in _JPEG}
        twins = [path for path in found if path.suffix.lower() not in _JPEG and path.with_suffix("") in photographs]
        own = twins or [path for path in found if naming.is_of_masks(path.stem)]
    images = {path: pairing.name_of(path, folder) for path in sorted(set(found) - set(own))}
    return Files(split, images, {pairing.name_of(path, folder): path for path in own}, folder)


def _files(images: Path, labels: Path, split: str, ending: str | None) -> Files:
    if images == labels:
        return in_one_folder(images, split, ending)

    def below(folder: Path, other: Path) -> list[Path]:
        has_other = other.is_relative_to(folder)
        return [path for path in lists.images_in(folder) if not (has_other and path.is_relative_to(other))]

    named = {pairing.name_of(path, labels): path for path in below(labels, images)}
    return Files(split, {path: pairing.name_of(path, images) for path in below(images, labels)}, named, labels)


def _groups(images: Kind, labels: Kind, choices: Choices) -> list[Files]:
    """Return the files to train on, and those to score. A split counts if it has both images and masks."""
    places = sorted(images.keys() & labels.keys())
    train_names, val_names = splits.names_for(choices.split)
    found: list[Files] = []
    for split, names in (("train", (*train_names, "")), ("val", val_names)):
        for name in names:
            own = [_files(images[x], labels[x], split, choices.mask_ending) for x in places if x[0] == name]
            own = [files for files in own if files.images and files.masks]
            found += own
            if own:
                break
    return found


def _are_paired(groups: list[Files]) -> bool:
    return any(each.patterns for each in pairing.pair(groups))


def _hold_masks(groups: list[Files]) -> bool:
    """Return whether the supposed masks are named after the images, and look like masks."""
    paths = [path for files in groups for path in files.masks.values()]
    are_predicted = any(lists.child(files.mask_folder, "predictions.csv") for files in groups)
    samples = paths[:: math.ceil(len(paths) / _SAMPLES)]
    return not are_predicted and _are_paired(groups) and all(map(masks.looks_like_one, samples))


def _flags(images: str, labels: str) -> str:
    return f"--picture-folder {images} --mask-folder {labels}"


def _readings(root: Path, choices: Choices) -> dict[tuple[str, str], list[Files]]:
    """Return the files for each pair of kinds of which a flag or a name speaks for at least one."""
    kinds = _kinds(root)
    unnamed = [name for name in kinds if not _has_a_role(name)] if len(kinds) <= _MOST_KINDS else []
    sides = []
    for flag, has_role in ((choices.picture_folder, naming.is_of_images), (choices.mask_folder, naming.is_of_masks)):
        named = {flag: _given(root, flag, kinds)} if flag else {name: kinds[name] for name in filter(has_role, kinds)}
        sides.append((named, {} if flag else {name: kinds[name] for name in unnamed}))
    (images, other_images), (labels, other_labels) = sides

    found = {}
    for (first, image_kind), (second, mask_kind) in itertools.product(
        (images | other_images).items(), (labels | other_labels).items()
    ):
        said = (first in images) + (second in labels)
        is_chosen = image_kind != mask_kind or (choices.picture_folder and choices.mask_folder)
        groups = _groups(image_kind, mask_kind, choices) if said and is_chosen else []
        if groups and (said == 2 or _hold_masks(groups)):
            found[first, second] = groups
    with_named_images = {names: groups for names, groups in found.items() if names[0] in images}
    return with_named_images or found


def find(root: Path, choices: Choices) -> list[Files]:
    """Return the images and masks of each split and region; nothing if the folders' names do not tell."""
    readings = _readings(root, choices)
    if len(readings) > 1:
        paired = {names: x for names, x in readings.items() if _are_paired(x)}
        readings = paired or dict([next(iter(readings.items()))])
        main = {names: x for names, x in readings.items() if not any(map(naming.is_a_by_product, names))}
        readings = main or readings
    if len(readings) < 2:
        return next(iter(readings.values()), [])

    first, second = sorted(readings, key=lambda names: "mask" not in names[1].lower())[:2]
    alternatives = [{"picture_folder": images, "mask_folder": labels} for images, labels in readings]
    if first[0] == second[0]:
        raise AmbiguousLayout(
            f"{root}: both {first[1]}/ and {second[1]}/ hold masks for its images. Choose with --mask-folder "
            f"{first[1]} or --mask-folder {second[1]}.",
            alternatives,
        )
    raise AmbiguousLayout(
        f"{root}: two pairs of its folders are images with masks. Choose with {_flags(*first)} or {_flags(*second)}.",
        alternatives,
    )


def refuse_unnamed(root: Path, choices: Choices) -> None:
    """Stop at two folders that seem to be images and their masks, though their names do not say so."""
    kinds = _kinds(root)
    pairs = itertools.permutations(kinds, 2) if len(kinds) <= _MOST_KINDS else ()
    for first, second in pairs:
        groups = [] if naming.is_a_by_product(first) else _groups(kinds[first], kinds[second], choices)
        if groups and _hold_masks(groups) and not masks.looks_like_one(next(iter(groups[0].images))):
            raise AmbiguousLayout(
                f"{root}: {second}/ seems to hold the masks of {first}/. If so, give {_flags(first, second)}, "
                "for the task 'segment'.",
                [{"picture_folder": first, "mask_folder": second}],
            )
