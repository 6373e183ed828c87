"""`ecaffe features`: a backbone's pixel features for image files. It needs no Caffe."""

import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from ecaffe import files, images
from ecaffe.datasets import lists
from ecaffe.errors import EcaffeError, verb
from ecaffe.files import AnyPath, Progress, quietly
from ecaffe.geometry import Size, size_text
from ecaffe.images import decoding

ARRAY, PREVIEW = ".features.npy", ".features.jpg"
_MOST_SAMPLES = 20_000  # of the pixels that the principal components are found on
_PREVIEW_SIDE = 1024
_BYTES_OF_A_PREVIEW = 300_000


@dataclass
class WrittenFeatures:
    files: list[Path] = field(default_factory=list)
    channels: int = 0
    bytes: int = 0  # as foreseen
    failed: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def principal_colours(maps: Sequence[NDArray[Any]]) -> list[NDArray[np.uint8]]:
    """Each map, channels x rows x columns, as an image of the first one's three principal components."""
    first = maps[0].reshape(len(maps[0]), -1)
    chosen = np.random.default_rng(0).permutation(first.shape[1])[:_MOST_SAMPLES]
    samples = first[:, chosen].astype(np.float32)
    mean = samples.mean(1, keepdims=True)
    samples -= mean
    directions = np.linalg.eigh(samples @ samples.T)[1][:, ::-1][:, np.arange(3) % len(samples)]
    low, high = np.percentile(samples.T @ directions, (1, 99), axis=0)
    coloured = []
    for values in maps:
        rows = [(row - mean).T @ directions for row in values.transpose(1, 0, 2)]  # no copy of a large map
        shares = (np.stack(rows) - low) / np.maximum(high - low, 1e-12)
        coloured.append((255 * shares.clip(0, 1)).astype(np.uint8))
    return coloured


def preview(image: images.ImageArray, original: NDArray[Any], dense: NDArray[Any]) -> Image.Image:
    """Side by side: the image, the original's own map, and the pixel features."""
    scale = min(_PREVIEW_SIDE / max(image.shape[:2]), 1)
    size = max(round(image.shape[1] * scale), 1), max(round(image.shape[0] * scale), 1)
    fine, coarse = principal_colours([dense, original])
    panels = [
        Image.fromarray(images.shown(image)).resize(size, Image.Resampling.BILINEAR),
        Image.fromarray(coarse).resize(size, Image.Resampling.NEAREST),
        Image.fromarray(fine).resize(size, Image.Resampling.BILINEAR),
    ]
    return Image.fromarray(np.hstack([np.asarray(panel) for panel in panels]))


def _targets(given: Sequence[AnyPath], out: Path) -> dict[Path | decoding.Page, Path]:
    """Each image, and the name of its files without their endings."""
    named = lists.named_images(given)
    named = {path: name for path, name in named.items() if not path.name.endswith(PREVIEW)}  # of an earlier run
    if not named:
        raise EcaffeError(f"{given[0]}: there is no image here. Give image files, or folders of them.")
    targets = {
        page: out / name.with_name(page.name).with_suffix("")
        for path, name in named.items()
        for page in decoding.pages(path)
    }
    files.refuse_overwriting((f"{target}{ending}" for target in targets.values() for ending in (ARRAY, PREVIEW)), named)
    return targets


def _scaled(size: Size, longest: int | None) -> Size:
    scale = min(longest / max(size), 1) if longest else 1
    return max(round(size[0] * scale), 1), max(round(size[1] * scale), 1)


def _require_disk(out: Path, needed: int, replaced: int) -> None:
    existing = next(folder for folder in (files.real(out), *files.real(out).parents) if folder.exists())
    free = shutil.disk_usage(existing).free + replaced
    if needed > free:
        raise EcaffeError(
            f"{out}: the features would take {amount(needed)}, and {amount(free)} are free. Give a larger --stride, "
            "a smaller --longest, or another folder."
        )


def amount(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"


@verb
def write_features(
    given: Sequence[AnyPath],
    model: str,
    out: AnyPath,
    *,
    stride: int = 2,
    density: int | None = None,
    guide: bool = True,
    output: str | None = None,
    longest: int | None = None,
    dtype: str = "float16",
    dry_run: bool = False,
    device: str = "auto",
    threads: int | None = None,
    progress: Progress = quietly,
    say: Callable[[str], None] = print,
) -> WrittenFeatures:
    """An image that cannot be read is listed in `failed`, and the others go on."""
    from ecaffe.torch import backbones
    from ecaffe.torch.pixel_features.extraction import Extractor

    targets, result = _targets(given, Path(out)), WrittenFeatures()
    loaded = backbones.load(model)
    loaded.module.to(backbones.set_device(device, threads))
    extractor = Extractor(loaded, stride, density, guide, output, dtype)
    result.notes, result.channels = extractor.notes, extractor.channels
    for source in list(targets):
        try:
            rows, cols = _scaled(decoding.size_of(source), longest)
            values = -(-rows // stride) * -(-cols // stride) * result.channels
            result.bytes += values * np.dtype(dtype).itemsize + min(rows * cols, _BYTES_OF_A_PREVIEW)
        except EcaffeError as error:
            result.failed.append(str(error))
            del targets[source]
    say(f"{len(targets)} images, {result.channels} channels at stride {stride}: about {amount(result.bytes)} in {out}")
    earlier = [f"{target}{ARRAY}" for target in targets.values()]
    _require_disk(Path(out), result.bytes, sum(os.path.getsize(path) for path in earlier if os.path.isfile(path)))
    for number, (source, target) in enumerate(() if dry_run else targets.items(), 1):
        try:
            image = images.read(source)
            size = _scaled((image.shape[0], image.shape[1]), longest)
            image = image if size == image.shape[:2] else images.resized(image, size)
            original, dense = extractor(image, f"{source} ({size_text(size)})")
        except EcaffeError as error:
            result.failed.append(str(error))
            continue
        with files.replacing(f"{target}{ARRAY}") as partial:
            np.save(partial, dense)
        images.write(f"{target}{PREVIEW}", preview(image, original, dense))
        result.files.append(Path(f"{target}{ARRAY}"))
        progress("features", number, len(targets))
    return result
