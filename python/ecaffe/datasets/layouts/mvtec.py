"""MVTec AD: test/KIND/X.png and ground_truth/KIND/X_mask.png. Images of the kind 'good' have no defect, and no mask."""

from pathlib import Path

from ecaffe.datasets import lists
from ecaffe.datasets.classes import Classes
from ecaffe.datasets.layouts.layout import Choices, Layout, Pair
from ecaffe.datasets.layouts.per_class import Overlaid


def find(root: Path, choices: Choices) -> Layout | None:
    images = lists.subfolder(root, "test")
    truth = lists.subfolder(root, "ground_truth")
    if not images or not truth or not lists.subfolder(root, "test/good", "train/good"):
        return None
    for flag, folder in ((choices.picture_folder, images), (choices.mask_folder, truth)):
        if flag and lists.subfolder(root, flag) != folder:
            return None

    def pair(image: Path) -> Pair:
        kind = image.parent.name
        name = f"{kind}/{image.stem}_mask.png"
        mask = lists.child(truth, name, f"{kind}/{image.stem}.png") or truth / name
        return image, Overlaid(() if kind.lower() == "good" else ((1, mask),))

    left_out = {root / "train": "they show no defect"}
    own = Classes(["background", "defect"])
    return Layout("MVTec AD", list(map(pair, lists.images_in(images))), [], own, left_out=left_out)
