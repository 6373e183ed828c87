"""A PyTorch net as the tasks' model."""

import hashlib

import numpy as np
import scipy.special
import torch

from ecaffe import images
from ecaffe.arrays import Array, ImageArray
from ecaffe.errors import EcaffeError
from ecaffe.geometry import size_text
from ecaffe.tasks.classify import full_side
from ecaffe.tasks.segment.scale import ScaledModel
from ecaffe.torch.devices import computing
from ecaffe.torch.inference.description import Description
from ecaffe.torch.inference.net import Net

_CACHE_BYTES = 2**29


def as_seen(image: ImageArray, description: Description) -> ImageArray:
    """Resize an image to the size at which the net is given it."""
    if description.task != "segment":
        return images.resized(image, (full_side(description.crop),) * 2)
    size = description.scale.seen_size((image.shape[0], image.shape[1]))
    return image if size == image.shape[:2] else images.resized(image, size)


class TorchModel(ScaledModel):
    def __init__(self, net: Net, source: str, precision: str, keeps_feature_maps: bool = False) -> None:
        """`keeps_feature_maps` is for a frozen backbone that sees the same images again and again."""
        super().__init__(source, net.description.records, net.description.outputs, [])
        self.net = net
        self.scale = net.description.scale
        self.stride = net.description.stride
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
    def logits(self, seen: ImageArray) -> Array:
        net = self.net.eval() if self.net.training else self.net
        bands = net.description.bands
        if seen.shape[2] != bands:
            raise EcaffeError(f"The image has {seen.shape[2]} bands, and the net takes {bands}. Choose with --bands.")
        batch = net.pretrained.normalised(seen[None])
        with computing(batch.device, self._precision, f"An image of {size_text(seen.shape[:2])}", "Add --tile 512."):
            logits = net.logits(self._feature_map_of(seen, batch), batch).float()
        return np.asarray(logits[0].cpu())

    def scores(self, image: ImageArray) -> Array:
        description = self.net.description
        if description.task == "segment":
            return self.pixel_logits(image)
        return np.asarray(scipy.special.softmax(self.logits(as_seen(image, description))))
