"""nnU-Net's 2D sets: imagesTr/CASE_0000.png, labelsTr/CASE.png, and the classes in dataset.json."""

import re
from pathlib import Path

from ecaffe.datasets import lists
from ecaffe.datasets.classes import MOST_CLASSES, Classes, plain
from ecaffe.datasets.layouts.layout import Choices, Layout, Pair, file_of
from ecaffe.errors import EcaffeError

_CHANNEL = re.compile(r"(.+)_(\d{4})")


def _classes(path: Path) -> Classes:
    content = lists.read_json(path)
    labels = content.get("labels") if isinstance(content, dict) else None
    pairs = [(str(name), str(label)) for name, label in labels.items()] if isinstance(labels, dict) else []
    if all(name.isdecimal() for name, _ in pairs):  # its first version has them the other way round
        pairs = [(label, name) for name, label in pairs]
    if not pairs or not all(label.isdecimal() and int(label) < MOST_CLASSES for _, label in pairs):
        raise EcaffeError(f"{path}: its 'labels' do not give each class one number. Regions that overlap are not read.")
    named = {int(label): plain(name) for name, label in pairs}
    return Classes([named.get(x, f"class {x}") for x in range(max(named) + 1)], path=path, is_numbered=True)


def _pairs(root: Path, split: str) -> list[Pair]:
    images = lists.subfolder(root, f"images{split}")
    labels = lists.subfolder(root, f"labels{split}")
    if not images or not labels:
        return []
    found: list[Pair] = []
    for image in lists.images_in(images):
        named = _CHANNEL.fullmatch(image.stem)
        if named and int(named[2]):
            raise EcaffeError(f"{image}: each channel has a file of its own. Save a case's channels as one TIFF.")
        found.append((image, file_of(labels, named[1] if named else image.stem, ("png", "tif", "tiff", "bmp"))))
    return found


def find(root: Path, choices: Choices) -> Layout | None:
    described = lists.child(root, "dataset.json")
    train = _pairs(root, "Tr") if described else []
    if not described or not train:
        return None
    left_out = {root / "imagesTs": "they have no labels"}
    return Layout("nnU-Net", train, _pairs(root, "Ts"), _classes(described), left_out=left_out)
