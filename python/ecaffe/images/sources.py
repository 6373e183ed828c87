"""Where an image is stored, and the errors of reading it from there."""

import base64
import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ecaffe import files
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Size, size_text

Samples = Any  # height x width x bands, of the file's own type; masked where the file says that there is no data

MOST_PIXELS = 500_000_000
MOST_BYTES = 2**31
VIDEO_SUFFIXES = (".avi", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".webm", ".wmv")


@dataclass(frozen=True)
class Page:
    """One image of a TIFF that has several, or one frame of an animation."""

    path: Path
    index: int

    @property
    def name(self) -> str:
        return f"{self.path.stem}-{self.index + 1}{self.path.suffix}"

    def __str__(self) -> str:
        return f"{self.path}, page {self.index + 1}"


@dataclass(frozen=True)
class Embedded:
    """The image inside one of labelme's JSON files."""

    path: Path

    @property
    def name(self) -> str:
        return self.path.name

    def __str__(self) -> str:
        return f"{self.path} (imageData)"

    def content(self) -> bytes:
        return base64.b64decode(json.loads(files.read_text(self.path, "a JSON file", MOST_BYTES))["imageData"])


Stored = files.AnyPath | Page | Embedded


def file_of(stored: Stored) -> Path:
    return stored.path if isinstance(stored, Page | Embedded) else Path(stored)


def to_open(stored: Stored) -> Any:
    """Return what a decoder can open."""
    return io.BytesIO(stored.content()) if isinstance(stored, Embedded) else file_of(stored)


def page_of(stored: Stored) -> int:
    return stored.index if isinstance(stored, Page) else 0


@contextmanager
def decoding_errors(stored: Stored) -> Iterator[None]:
    try:
        yield
    except (EcaffeError, MemoryError):
        raise
    except Exception as error:  # the libraries let any type through from a damaged file
        if file_of(stored).suffix.lower() in VIDEO_SUFFIXES:
            raise EcaffeError(
                f"{stored}: it is a video. Save its frames as images, as with 'ffmpeg -i VIDEO frames/%06d.png'."
            ) from None
        cause = getattr(error, "strerror", None) or "it is cut off, or not an image"
        raise EcaffeError(f"{stored}: cannot read it: {cause}. Replace the file or leave it out.") from None


def require_size(size: Size, name: object, most: int = MOST_PIXELS, pixel_bytes: int = 1) -> None:
    most = min(most, MOST_BYTES // pixel_bytes)
    if size[0] * size[1] > most:
        raise EcaffeError(
            f"{name}: it is {size_text(size)}, past the limit of {most / 1e6:.0f} megapixels. Cut it into tiles."
        )
