"""A PyTorch net as the tasks' model."""

import hashlib

import numpy as np
import torch
from torch.nn import functional

from ecaffe import images
from ecaffe.arrays import Array, ImageArray
from ecaffe.errors import EcaffeError
from ecaffe.geometry import shrunk_size, size_text
from ecaffe.tasks.classify import full_side
from ecaffe.tasks.model import Model
from ecaffe.torch.devices import computing
from ecaffe.torch.inference.description import Description
from ecaffe.torch.inference.net import Net

_CACHE_BYTES = 2**29


def as_seen(image: ImageArray, description: Description) -> ImageArray:
    """Resize an image to the size at which the net is given it."""
    if description.task != "segment":
        return images.resized(image, (full_side(description.crop),) * 2)
    size = shrunk_size((image.shape[0], image.shape[1]), description.longest or 0)
    return image if size == image.shape[:2] else images.resized(image, size)


class TorchModel(Model):
    def __init__(self, net: Net, source: str, precision: str, keeps_feature_maps: bool = False) -> None:
        """`keeps_feature_maps` is for a frozen backbone that sees the same images again and again."""
        super().__init__(source, net.description.records, net.description.outputs, [])
        self.net = net
        self._precision = precision
        self._feature_maps: dict[bytes, torch.Tensor] = {}
        self._room = _CACHE_BYTES if keeps_feature_maps else 0

    def _feature_map_of(self, seen: ImageArray, batch: torch.Tensor) -> torch.Tensor:
        if not self._room and not self._feature_maps:
            return self.net.feature_map(batch)
        key = hashlib.sha256(repr(seen.shape).encode() + seen.tobytes()).digest()
        if key in self._feature_maps:
            return self._feature_maps[key]
        feature_map = self.net.feature_map(batch)
        if feature_map.nbytes <= self._room:
            self._feature_maps[key] = feature_map
            self._room -= feature_map.nbytes
        return feature_map

    @torch.no_grad()
    def scores(self, image: ImageArray) -> Array:
        net = self.net.eval() if self.net.training else self.net
        size = image.shape[:2]
        if image.shape[2] != 3:
            raise EcaffeError(f"The image has {image.shape[2]} bands, and the net takes 3. Choose with --bands.")
        seen = as_seen(image, net.description)
        batch = net.pretrained.normalised(seen[None])
        with computing(batch.device, self._precision, f"An image of {size_text(size)}", "Add --tile 512."):
            logits = net.logits(self._feature_map_of(seen, batch), batch).float()
            if net.description.task != "segment":
                return np.asarray(logits[0].softmax(0).cpu())
            if seen is not image:
                self.note(f"Images are shrunk to {net.description.longest} pixels at the longest, as in training.")
                logits = functional.interpolate(logits, size, mode="bilinear")
        return np.asarray(logits[0].cpu())
