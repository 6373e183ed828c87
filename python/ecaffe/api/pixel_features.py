"""`ecaffe features`: a backbone's pixel features for image files. It needs no Caffe."""

import math
import os
import shutil
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ecaffe import files, images, outputs
from ecaffe.api.arguments import bands_of
from ecaffe.api.choosing import torch_device
from ecaffe.api.configs.backbones import FeaturesConfig
from ecaffe.api.each_image import NamedImage, each_image, find_images
from ecaffe.api.verbs import verb
from ecaffe.arrays import ImageArray
from ecaffe.errors import EcaffeError, counted
from ecaffe.geometry import Size, shrunk_size, size_text
from ecaffe.images import decoding
from ecaffe.images.feature_previews import preview
from ecaffe.images.reading import PixelScale

ARRAY = ".features.npy"
PREVIEW = ".features.jpg"
_BYTES_OF_A_PREVIEW = 300_000


@dataclass
class WrittenFeatures:
    files: list[Path]
    channels: int
    bytes: int  # as foreseen
    failed: list[str]
    notes: list[str]


def amount(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


def _images_of(config: FeaturesConfig, notes: list[str]) -> list[NamedImage]:
    found = find_images(config.images, notes)
    found = [named for named in found if not named.name.name.endswith(PREVIEW)]  # of an earlier run
    if not found:
        raise EcaffeError(f"{config.images[0]}: there is no image here. Give image files, or folders of them.")
    written = (f"{named.target(config.out)}{ending}" for named in found for ending in (ARRAY, PREVIEW))
    outputs.require_free(written, [named.file for named in found])
    return found


def _seen_sizes(config: FeaturesConfig, found: list[NamedImage]) -> list[Size]:
    sizes = []
    for named in found:
        with suppress(EcaffeError):  # the image is listed when its turn comes
            sizes.append(shrunk_size(decoding.size_of(named.source), config.longest or 0))
    return sizes


def _foreseen_bytes(config: FeaturesConfig, sizes: list[Size], channels: int) -> int:
    total = 0
    for rows, cols in sizes:
        positions = -(-rows // config.stride) * -(-cols // config.stride)
        total += positions * channels * np.dtype(config.dtype).itemsize + min(rows * cols, _BYTES_OF_A_PREVIEW)
    return total


def _require_disk(out: Path, found: list[NamedImage], needed: int) -> None:
    earlier = [f"{named.target(out)}{ARRAY}" for named in found]
    replaced = sum(os.path.getsize(path) for path in earlier if os.path.isfile(path))
    existing = next(folder for folder in (files.real(out), *files.real(out).parents) if folder.exists())
    free = shutil.disk_usage(existing).free + replaced
    if needed > free:
        raise EcaffeError(
            f"{out}: the features would take {amount(needed)}, and {amount(free)} are free. Give a larger --stride, "
            "a smaller --longest, or another folder."
        )


@verb(FeaturesConfig)
def write_features(config: FeaturesConfig) -> WrittenFeatures:
    """Write each image's features. An image that cannot be read is listed in `failed`, and the others go on."""
    device = torch_device()
    from ecaffe.torch import backbones
    from ecaffe.torch.pixel_features.extraction import Extractor

    notes: list[str] = []
    found = _images_of(config, notes)
    pretrained = backbones.load(config.model)
    pretrained.module.to(device)
    extractor = Extractor(pretrained, config.stride, config.density, config.guide, config.output, config.dtype)
    notes += extractor.notes

    channels = extractor.channels
    sizes = _seen_sizes(config, found)
    if slowness := extractor.slowness(max(sizes, key=math.prod, default=(0, 0))):
        config.say(slowness)
    needed = _foreseen_bytes(config, sizes, channels)
    what = f"{counted(len(found), 'image')}, {channels} channels at stride {config.stride}"
    config.say(f"{what}: about {amount(needed)} in {config.out}")
    _require_disk(Path(config.out), found, needed)
    if config.dry_run:
        return WrittenFeatures([], channels, needed, [], notes)

    def write(named: NamedImage, image: ImageArray) -> Path:
        size = shrunk_size((image.shape[0], image.shape[1]), config.longest or 0)
        if size != image.shape[:2]:
            image = images.resized(image, size)
        original, dense = extractor(image, f"{named} ({size_text(size)})")
        target = named.target(config.out)
        with files.replacing(f"{target}{ARRAY}") as partial_file:
            np.save(partial_file, dense)
        images.write(f"{target}{PREVIEW}", preview(image, original, dense))
        return Path(f"{target}{ARRAY}")

    written, failed = each_image(found, PixelScale(bands_of(config)), write, partial(config.progress, "features"))
    return WrittenFeatures(written, channels, needed, failed, notes)
