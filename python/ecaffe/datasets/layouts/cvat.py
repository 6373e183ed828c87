"""CVAT's "Segmentation mask" export: VOC's folders, with masks in the colours of labelmap.txt."""

from pathlib import Path

from ecaffe.datasets import classes, lists, splits
from ecaffe.datasets.layouts import voc
from ecaffe.datasets.layouts.layout import Layout
from ecaffe.errors import EcaffeError


def find(root: Path) -> Layout | None:
    labelmap, subsets = lists.child(root, "labelmap.txt"), lists.subfolder(root, "ImageSets/Segmentation")
    if not labelmap or not subsets or not lists.subfolder(root, "SegmentationClass"):
        return None
    if not lists.subfolder(root, "JPEGImages"):
        raise EcaffeError(
            f"{root}: this export of CVAT has no pictures. Export it with 'Save images', or put them in JPEGImages/."
        )
    listed = [path for path in sorted(subsets.iterdir()) if path.suffix.lower() == ".txt" and path.stem != "trainval"]
    train, val = splits.by_split(
        {path.stem: voc.pairs(root, lists.words(path)) for path in listed if path.stat().st_size}
    )
    return Layout("CVAT's segmentation masks", train, val, classes.read(labelmap))
