"""Pixel features from images as arrays, for the command."""

import math
import warnings
from typing import Any

import torch
from numpy.typing import NDArray

from ecaffe.errors import EcaffeError
from ecaffe.geometry import Size, size_text
from ecaffe.torch.backbones import Pretrained
from ecaffe.torch.devices import reporting_memory
from ecaffe.torch.pixel_features.module import features

_MANY_TOKENS = 8000


class Extractor:
    def __init__(
        self, model: Pretrained, stride: int, density: int | None, guide: bool, output: str | None, dtype: str
    ) -> None:
        self._model = model
        self._dtype = getattr(torch, dtype)
        self._pixels = features(model.module, stride, density=density, guide=guide, output=output)
        self._original = features(model.module, density=1, output=output)
        self.channels = self._pixels.channels
        self.notes = list(model.notes)
        if self._pixels.size:
            self.notes.append(
                f"The model takes {size_text(self._pixels.size)} only, so it sees each image at that size."
            )

    def slowness(self, size: Size) -> str | None:
        """Return a warning if attention over an image of this size takes long."""
        tokens = math.prod(side // step for side, step in zip(self._pixels.size or size, self._pixels.backbone_stride))
        attends = any("Attention" in type(part).__name__ for part in self._model.module.modules())
        if not attends or tokens < _MANY_TOKENS:
            return None
        return (
            f"An image of {size_text(size)} is {tokens:,} tokens, and attention's time grows with their square: this "
            "will be slow. --longest 1024 shrinks it first."
        )

    @torch.no_grad()
    def __call__(self, image: NDArray[Any], name: str) -> tuple[NDArray[Any], NDArray[Any]]:
        """The original's own map, and the pixel features; each channels x rows x columns."""
        with reporting_memory(name, "Give a larger --stride, or a smaller --longest."), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The backbone takes")  # a note says it once
            batch = self._model.normalised(image[None])
            original = self._original.cells(batch)[0]
            dense = self._pixels(batch)[0].to(self._dtype)
        if not torch.stack(dense.aminmax()).isfinite().all():
            raise EcaffeError(f"{name}: its features are not finite in {self._dtype}. Give --dtype float32.")
        return original.cpu().numpy(), dense.cpu().numpy()
