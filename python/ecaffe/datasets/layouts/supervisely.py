"""Supervisely's "Export as masks": in each data set's folder, img/ beside masks_machine/."""

from pathlib import Path

from ecaffe.datasets import lists, splits
from ecaffe.datasets.classes import Classes, plain
from ecaffe.datasets.layouts.layout import Choices, Layout, Pair
from ecaffe.errors import EcaffeError

_COLOURS = "obj_class_to_machine_color.json"
_ALSO_EXPORTED = ("ann", "img_info", "masks_human", "masks_instances")


def _classes(path: Path) -> Classes:
    """A class's colour is its label, three times."""
    content = lists.read_json(path)
    colours = content.values() if isinstance(content, dict) else ()
    labels = [x[0] for x in colours if isinstance(x, list) and x == x[:1] * 3 and x and x[0] in range(256)]
    if not labels or len(set(labels)) < len(content):
        raise EcaffeError(f"{path}: it does not give each class a grey of its own, such as [1, 1, 1]. Export it again.")
    named = {0: "background"} | {int(label): plain(name) for label, name in zip(labels, content)}
    return Classes([named.get(label, f"class {label}") for label in range(max(named) + 1)], path=path)


def _pairs(folder: Path) -> list[Pair]:
    labels = lists.subfolder(folder, "masks_machine") or folder
    images = lists.images_in(lists.subfolder(folder, "img") or folder / "img")
    return [(x, lists.child(labels, f"{x.name}.png", f"{x.stem}.png") or labels / f"{x.stem}.png") for x in images]


def find(root: Path, choices: Choices) -> Layout | None:
    colours = lists.child(root, _COLOURS)
    sets = [x for x in lists.folders_from(root, 3) if lists.subfolder(x, "masks_machine")] if colours else []
    if not colours or not sets:
        return None
    found: dict[str, list[Pair]] = {}
    for folder in sets:
        found.setdefault(next(iter(folder.relative_to(root).parts), "train"), []).extend(_pairs(folder))
    repeated = {folder / name: "they repeat the machine masks" for folder in sets for name in _ALSO_EXPORTED}
    return Layout("Supervisely's masks", *splits.by_split(found, choices.split), _classes(colours), left_out=repeated)
