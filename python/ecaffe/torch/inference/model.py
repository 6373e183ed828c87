"""A PyTorch net as the tasks' model."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch.nn import functional

from ecaffe import images
from ecaffe.arrays import Array, ImageArray
from ecaffe.errors import EcaffeError
from ecaffe.geometry import size_text
from ecaffe.tasks.classify import full_side
from ecaffe.tasks.model import Model
from ecaffe.torch.inference.description import Description
from ecaffe.torch.inference.net import Net

_CACHE_BYTES = 2**29


@contextmanager
def computing(device: torch.device, precision: str, what: object, advice: str) -> Iterator[None]:
    """In mixed precision, if that is bfloat16. Only a GPU has TF32."""
    flags = torch.backends.cuda.matmul, torch.backends.cudnn
    before = [x.allow_tf32 for x in flags]
    try:
        for x in flags:
            x.allow_tf32 = precision != "float32"
        with torch.autocast(device.type, torch.bfloat16, enabled=precision == "bfloat16"):
            yield
    except RuntimeError as error:
        if not isinstance(error, torch.OutOfMemoryError) and "allocate" not in str(error):
            raise
        raise EcaffeError(f"{what}: out of memory. {advice}") from None
    finally:
        for x, allowed in zip(flags, before):
            x.allow_tf32 = allowed


def as_seen(image: ImageArray, description: Description) -> ImageArray:
    """At the size at which the net is given it."""
    if description.task != "segment":
        return images.resized(image, (full_side(description.crop),) * 2)
    scale = (description.longest or np.inf) / max(image.shape[:2])
    if scale >= 1:
        return image
    return images.resized(image, (max(round(image.shape[0] * scale), 1), max(round(image.shape[1] * scale), 1)))


class TorchModel(Model):
    def __init__(self, net: Net, source: str, precision: str, keeps_cells: bool = False) -> None:
        """`keeps_cells` is for a frozen backbone that sees the same images again and again."""
        super().__init__(source, net.description.records, net.description.outputs, [])
        self.net, self._precision = net, precision
        self._cells: dict[bytes, torch.Tensor] = {}
        self._room = _CACHE_BYTES * keeps_cells

    def _cells_of(self, seen: ImageArray, batch: torch.Tensor) -> torch.Tensor:
        if not self._room and not self._cells:
            return self.net.cells(batch)
        key = hashlib.sha256(repr(seen.shape).encode() + seen.tobytes()).digest()
        if key in self._cells:
            return self._cells[key]
        cells = self.net.cells(batch)
        if cells.nbytes <= self._room:
            self._cells[key], self._room = cells, self._room - cells.nbytes
        return cells

    @torch.no_grad()
    def scores(self, image: ImageArray) -> Array:
        net, size = self.net.eval() if self.net.training else self.net, image.shape[:2]
        if image.shape[2] != 3:
            raise EcaffeError(f"The image has {image.shape[2]} bands, and the net takes 3. Choose with --bands.")
        seen = as_seen(image, net.description)
        batch = net.pretrained.normalised(seen[None])
        with computing(batch.device, self._precision, f"An image of {size_text(size)}", "Add --tile 512."):
            scores = net.scores(self._cells_of(seen, batch), batch).float()
            if net.description.task != "segment":
                return np.asarray(scores[0].softmax(0).cpu())
            if seen is not image:
                self.note(f"Images are shrunk to {net.description.longest} pixels at the longest, as in training.")
                scores = functional.interpolate(scores, size, mode="bilinear")
        return np.asarray(scores[0].cpu())
