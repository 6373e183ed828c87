"""The layouts of segmentation sets. Each module's `find` says whether a folder is its own."""

from pathlib import Path

from ecaffe.datasets import lists, splits
from ecaffe.datasets.layouts import cityscapes, coco, cvat, folders, labelme, listed, per_class, roboflow, sbd, voc
from ecaffe.datasets.layouts.layout import Layout, Pair
from ecaffe.errors import EcaffeError
from ecaffe.runtime import decoding

# Those that have a file of their own to show come before those that are just folders.
_LAYOUTS = (listed, cvat, voc, sbd, cityscapes, roboflow, per_class, folders, coco, labelme)


class NoDataSet(EcaffeError):
    """The folder is of no known layout."""


def _by_page(pairs: list[Pair]) -> list[Pair]:
    found: list[Pair] = []
    for picture, mask in pairs:
        pictures = decoding.pages(picture) if isinstance(picture, Path) else [picture]
        labels = decoding.pages(mask) if isinstance(mask, Path) else [mask]
        if len(pictures) != len(labels) and (not isinstance(mask, Path) or mask.exists()):
            raise EcaffeError(
                f"{picture}: it has {len(pictures)} pages, and its mask {len(labels)}. Give a page of the mask for "
                "each; or, if the pages are bands, save them as samples of one page."
            )
        found += zip(pictures, labels)
    return found


def find(folder: Path) -> Layout:
    with lists.reading_folders():
        lists.subfolders(folder)
        found = (module.find(root) for root in lists.folders_from(folder) for module in _LAYOUTS)
        layout = next(filter(None, found), None)
    if not layout or not (layout.train or layout.val):
        raise NoDataSet(
            f"{folder}: no data set found. It should hold images/ beside masks/, or train.txt and val.txt with a "
            "picture and its mask on each line, or be laid out by VOC, SBD, COCO, Cityscapes, Roboflow, "
            "labelme or CVAT."
        )
    layout.train, layout.val = splits.settled(_by_page(layout.train), _by_page(layout.val), folder, layout.notes)
    return layout
