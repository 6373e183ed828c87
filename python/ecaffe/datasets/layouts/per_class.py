"""One black and white mask for each class: masks/CLASS/NAME.png, masks/NAME/CLASS.png or masks/NAME_CLASS.png.

A class that has no mask for an image is not in it. Where masks overlap, the smaller wins.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ecaffe import files
from ecaffe.datasets import classes, masks, pairing
from ecaffe.datasets.census import Census, Count
from ecaffe.datasets.classes import Classes
from ecaffe.datasets.layouts import folder_pairs, folders
from ecaffe.datasets.layouts.layout import (
    Choices,
    Drawn,
    Layout,
    Pair,
    fitting_size,
    label_key,
    with_background,
)
from ecaffe.datasets.masks import Labels
from ecaffe.errors import EcaffeError, counted, listing
from ecaffe.geometry import Size

Found = dict[Path, list[tuple[str, Path]]]  # each image's masks, with their classes
_STROKE = re.compile(r"(?!class[-_]|label[-_])(.+)[-_](\d{1,4})")


@dataclass(frozen=True)
class Overlaid(Drawn):
    parts: tuple[tuple[int, Path], ...]  # labels and their masks

    def __str__(self) -> str:
        return listing([str(path) for _, path in self.parts], most=2)

    def labels(self, sizes: Sequence[Size]) -> Labels:
        shapes = []
        for label, path in self.parts:
            mask = masks.open_mask(path, {}, sizes)
            values = mask.labels
            sizes = [fitting_size((values.shape[0], values.shape[1]), sizes, path)]
            shapes.append((label, values >= 128 if values.max() >= 128 or mask.is_jpeg else values > 0))
        labels = np.zeros(sizes[0], np.uint16)
        for label, inside in sorted(shapes, key=lambda shape: -np.count_nonzero(shape[1])):
            labels[inside] = label
        return labels

    def content(self) -> bytes:
        return b"".join(label.to_bytes(2, "little") + files.content_digest(path) for label, path in self.parts)

    def files(self) -> list[Path]:
        return [path for _, path in self.parts]


def _owner(parts: tuple[str, ...], by_name: dict[str, Path]) -> tuple[Path, str] | None:
    """The image and the class that a mask's path names."""
    readings = [(parts[1], parts[0]), (parts[0], parts[1])] if len(parts) == 2 else []
    if len(parts) == 1:
        readings = [(parts[0][: gap.start()], parts[0][gap.end() :]) for gap in re.finditer("[_-]", parts[0])][::-1]
    return next(((by_name[name.lower()], kind) for name, kind in readings if name.lower() in by_name), None)


def _gathered(side: pairing.Files) -> Found:
    by_name = {name.lower(): path for path, name in side.images.items()}
    found: Found = {path: [] for path in by_name.values()}
    for name, path in side.masks.items():
        if owner := _owner(Path(name).parts, by_name):
            found[owner[0]].append((owner[1], path))
    return found


def _count_up(numbers: dict[object, list[int]]) -> bool:
    return all(sorted(own) == list(range(len(own))) for own in numbers.values())


def _join_strokes(found: Found, listed: Sequence[str], notes: list[str]) -> None:
    """Tools save the strokes or objects of one class as CLASS-0, CLASS-1 and so on, in each image from 0."""
    by_class: dict[object, list[int]] = {}
    by_image: dict[object, list[int]] = {}
    kinds = [(image, kind) for image, own in found.items() for kind, _ in own]
    for image, kind in kinds:
        stroke = _STROKE.fullmatch(kind)
        if not stroke or kind in listed:
            return
        by_class.setdefault((image, stroke[1]), []).append(int(stroke[2]))
        by_image.setdefault(image, []).append(int(stroke[2]))
    never_repeat = len(by_image) > 2 and len({kind for _, kind in kinds}) == len(kinds)
    if not (_count_up(by_class) or _count_up(by_image) or never_repeat):
        return
    example = kinds[0][1]
    joined = _STROKE.sub(r"\1", example)
    notes.append(
        f"Masks with a number, such as {example}, are read as objects or strokes of one class, '{joined}'. If they are "
        "classes, name them in classes.txt."
    )
    for own in found.values():
        own[:] = [(_STROKE.sub(r"\1", kind), path) for kind, path in own]


def _mask_with_several_values(paths: Sequence[Path]) -> Path | None:
    """The first that shows that one class's masks are not all of black and one white."""
    whites: set[int] = set()
    for path in paths:
        try:
            count = Count.of(masks.open_mask(path, {}))
        except EcaffeError as error:
            if isinstance(error, masks.UnknownColour):
                return path
            continue  # the check of every file names it
        census = Census()
        census.add("", count, trains=True)
        is_soft = count.is_jpeg or census.is_blurred_black_and_white()
        whites |= {255} if is_soft else {min(value, 255) for value in count.pixels if value}
        if len(whites) > 1 and (whites != {1, 255} or len(count.pixels) > 2):
            return path
    return None


def _are_stencils(found: Found, root: Path, choices: Choices) -> bool:
    by_kind: dict[str, list[Path]] = {}
    for kind, path in (mask for own in found.values() for mask in own):
        by_kind.setdefault(kind.lower(), []).append(path)
    strange = list(filter(None, map(_mask_with_several_values, by_kind.values())))
    is_flat = all(Path(path.stem).name.lower().endswith(kind) for kind, paths in by_kind.items() for path in paths[:1])
    if strange and (choices.layout == "per-class" or not is_flat or len(strange) < len(by_kind) - 1):
        raise EcaffeError(
            f"{strange[0]}: it holds several labels, so it is not one class's black and white mask. Save it so; or, if "
            f"such files hold all of {root}'s classes, give their --mask-folder or --mask-ending."
        )
    return not strange


def find(root: Path, choices: Choices) -> Layout | None:
    groups = folder_pairs.find(root, choices) if choices.mask_ending is None else []
    if any(folders.is_of_all_classes(pattern) for each in pairing.pair(groups) for pattern in each.patterns):
        return None
    parts = [
        {image: own for files in groups if files.split == split for image, own in _gathered(files).items()}
        for split in ("train", "val")
    ]
    found: Found = {image: own for part in parts for image, own in part.items()}
    if not any(found.values()):
        return None
    listed = Classes(list(choices.class_names)) if choices.class_names else classes.beside(root)
    notes: list[str] = []
    _join_strokes(found, listed.names, notes)
    kinds = sorted({kind for own in found.values() for kind, _ in own})
    spelled = {name.lower(): name for name in (*kinds, *listed.names)}
    is_an_ending = len(kinds) == 1 and bool(listed.names) and kinds[0].lower() not in map(str.lower, listed.names)
    if is_an_ending or not _are_stencils(found, root, choices):
        return None
    if len(kinds) > 255:
        raise EcaffeError(
            f"{root}: its masks name {len(kinds):,} classes, such as '{kinds[0]}'. Save one a class, not an object."
        )
    names = with_background(spelled[name.lower()] for name in (*listed.names, *kinds))
    if bare := [image for image, own in found.items() if not own]:
        notes.append(
            f"All background, as no mask is named after them: {counted(len(bare), 'image')}, such as {bare[0]}."
        )

    def pair(image: Path) -> Pair:
        own = [(names.index(label_key(spelled[kind.lower()])), path) for kind, path in found[image]]
        return image, Overlaid(tuple(own))

    train, val = ([pair(image) for image in part] for part in parts)
    own = Classes(names, path=listed.path)
    return Layout(
        "a black and white mask for each class", train, val, own, notes=notes, left_out=folders.unused_splits(root)
    )
