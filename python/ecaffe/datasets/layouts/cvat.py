"""CVAT's "Segmentation mask" export: VOC's folders, with masks in the colours of labelmap.txt."""

from pathlib import Path

from ecaffe.datasets import classes, lists, splits
from ecaffe.datasets.layouts import voc
from ecaffe.datasets.layouts.layout import Choices, Layout, Pair
from ecaffe.errors import EcaffeError


def find(root: Path, choices: Choices) -> Layout | None:
    labelmap = lists.child(root, "labelmap.txt")
    subsets = lists.subfolder(root, "ImageSets/Segmentation")
    if not labelmap or not subsets or not lists.subfolder(root, "SegmentationClass"):
        return None
    if not lists.subfolder(root, "JPEGImages"):
        raise EcaffeError(
            f"{root}: this export of CVAT has no images. Export it with 'Save images', or put them in JPEGImages/."
        )
    listed = [path for path in sorted(subsets.iterdir()) if path.suffix.lower() == ".txt" and path.stem != "trainval"]
    layout = Layout(
        "CVAT's segmentation masks", [], [], classes.read(labelmap), read=listed, left_out=voc.left_out(root)
    )
    found: dict[str, list[Pair]] = {}
    for path in listed:
        for image, mask in voc.pairs(root, lists.listed_names(path)):
            if mask.exists() or not image.exists():
                found.setdefault(path.stem, []).append((image, mask))
            else:  # CVAT lists a frame with no shapes, and writes no mask for it
                layout.left_out[image] = "they are frames with no mask"
    if not found and any(reason.endswith("no mask") for reason in layout.left_out.values()):
        raise EcaffeError(f"{root}: no listed frame has a mask in SegmentationClass/. Export the set again.")
    layout.train, layout.val = splits.by_split(found, choices.split)
    return layout
