"""The one loop over a user's images. It goes on past those that cannot be read, or do not fit into the memory."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from PIL import Image

from ecaffe import images
from ecaffe.arrays import ImageArray
from ecaffe.datasets import accounts, lists
from ecaffe.errors import EcaffeError, OutOfMemory
from ecaffe.files import AnyPath
from ecaffe.images import decoding
from ecaffe.images.reading import PixelScale, as_array
from ecaffe.images.sources import file_of

Images = AnyPath | ImageArray | Image.Image | Sequence[AnyPath | ImageArray | Image.Image]
Result = TypeVar("Result")


@dataclass(frozen=True)
class NamedImage:
    source: Any  # an array, a file, or a page or frame of one
    name: Path  # below the folder that was given

    def __str__(self) -> str:
        return str(self.source if self.file else self.name)

    @property
    def file(self) -> Path | None:
        return None if isinstance(self.source, np.ndarray) else file_of(self.source)

    def target(self, out: AnyPath) -> Path:
        """Return the name, with no suffix, that its results get in `out`."""
        return Path(out, self.name.with_suffix(""))


def find_images(given: Images, notes: list[str]) -> list[NamedImage]:
    """List each array, file, page and frame."""
    is_one = isinstance(given, str) or not isinstance(given, Sequence)
    each: Any = [given] if is_one else given
    found = []
    for index, image in enumerate(each):
        if isinstance(image, np.ndarray | Image.Image):
            found.append(NamedImage(as_array(image), Path(str(index))))
            continue
        names = lists.named_images([image])
        for path, name in names.items():
            found += [NamedImage(page, name.with_name(page.name)) for page in decoding.frames(path)]
        if os.path.isdir(image):
            notes += accounts.unused_files(Path(image), names, other_reason="they are no images")
    if not found:
        raise EcaffeError("No image was given. Give image files, folders of them, or arrays.")
    return found


def each_image(
    found: Sequence[NamedImage],
    pixel_scale: PixelScale,
    work: Callable[[NamedImage, ImageArray], Result],
    progress: Callable[[int, int], None],
) -> tuple[list[Result], list[str]]:
    """Return what `work` gives for each image that can be used, and why each other one cannot."""
    results = []
    failed = []
    for number, named in enumerate(found, 1):
        pixels = None
        try:
            pixels = images.given(named.source, pixel_scale)
            results.append(work(named, pixels))
        except MemoryError:
            failed.append(str(OutOfMemory(named, "Use a smaller image.")))
        except EcaffeError as error:
            if pixels is not None and not isinstance(error, OutOfMemory):
                raise  # the model or the disk is at fault, and the next image would fare no better
            failed.append(str(error))
        progress(number, len(found))
    return results, failed
