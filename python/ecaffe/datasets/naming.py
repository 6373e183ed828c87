"""What the words in the name of a file or a folder say that it holds."""

import re

from ecaffe.datasets import splits

_IMAGE_WORDS = {"image", "img", "jpegimage", "picture", "photo", "frame", "input", "raw"}
_MASK_WORDS = {
    "mask", "label", "annotation", "annot", "ann", "gt", "truth", "groundtruth", "seg", "segmentation", "target",
    "manual",
}  # fmt: skip
# Tools write these beside the masks of classes.
_BY_PRODUCT_WORDS = {
    "object", "instance", "vis", "viz", "visualization", "visualisation", "color", "colour", "overlay", "pred",
    "prediction",
}  # fmt: skip
_SPLIT_WORD = re.compile(
    rf"(?<![a-z])({'|'.join(sorted(splits.EVERY_NAME, key=len, reverse=True))})(?![a-z])|^(train|val|test)(?=annot)"
)


def _parted(name: str) -> str:
    """'trainImages' becomes 'train_images'."""
    return re.sub("(?<=[a-z])(?=[A-Z])", "_", name).lower()


def _words(name: str) -> set[str]:
    return {word.removesuffix("s") for word in re.findall("[a-z]+", f"{_parted(name)} {name.lower()}")}


def is_of_masks(name: str) -> bool:
    return not _MASK_WORDS.isdisjoint(_words(name))


def is_of_images(name: str) -> bool:
    return not _IMAGE_WORDS.isdisjoint(_words(name)) and not is_of_masks(name)


def is_a_by_product(name: str) -> bool:
    return not _BY_PRODUCT_WORDS.isdisjoint(_words(name))


def split_in(name: str) -> tuple[str | None, str]:
    """Return the split that a name has among its words, and the rest: 'val' and 'masks' for 'val_masks'."""
    parted = _parted(name)
    found = _SPLIT_WORD.search(parted)
    if not found:
        return None, name
    rest = parted[: found.start()].rstrip("-_. "), parted[found.end() :].lstrip("-_. ")
    return found[0], "_".join(filter(None, rest))
