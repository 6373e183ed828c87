"""An ONNX file that the PyTorch engine has exported, as a model. It needs neither engine."""

import json
import math
from collections.abc import Callable

import numpy as np
import onnx
import scipy.special
from google.protobuf.message import DecodeError

from ecaffe import files, images, onnx_runtime
from ecaffe.arrays import Array, ImageArray
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath
from ecaffe.geometry import Placement, Size, place_on_image, shrunk_size
from ecaffe.records import Records
from ecaffe.tasks.model import Model

_OVERLAP = 1 / 4  # of a tile


def _starts(length: int, tile: int) -> list[int]:
    """Spread tiles evenly along an axis: 110 pixels in tiles of 64 start at 0 and 46."""
    count = math.ceil(max(length - tile, 0) / (tile * (1 - _OVERLAP))) + 1
    return np.linspace(0, max(length - tile, 0), count).round().astype(int).tolist()


def _in_tiles(run: Callable[[ImageArray], Array], image: ImageArray, tile: Size, classes: int) -> Array:
    """Run a net of one input size at the image's own scale. Overlaps are blended towards each tile's middle."""
    height, width = image.shape[:2]
    image = images.mirrored(image, [(0, max(side - length, 0)) for side, length in zip(tile, image.shape)])
    ramps = [np.minimum(np.arange(side), np.arange(side)[::-1]) + 1 for side in tile]
    weights = np.outer(*ramps).astype(np.float32)
    logits = np.zeros((classes, *image.shape[:2]), np.float32)
    total = np.zeros(image.shape[:2], np.float32)
    for top in _starts(height, tile[0]):
        for left in _starts(width, tile[1]):
            rows = slice(top, top + tile[0])
            cols = slice(left, left + tile[1])
            logits[:, rows, cols] += weights * run(image[rows, cols])
            total[rows, cols] += weights
    return np.asarray(logits / total)[:, :height, :width]


class OnnxModel(Model):
    def __init__(self, content: bytes, source: str, records: Records, threads: int | None) -> None:
        self._session = onnx_runtime.session(content, threads or 0)
        self.task: str = records["net"]["task"]
        self._longest = records["net"]["longest"] or 0
        super().__init__(source, records, len(records[self.task]["classes"]), [])
        self._preprocess = images.Preprocessing.of(self)
        height, width = self._session.get_inputs()[0].shape[2:]
        self._size = (height, width) if isinstance(height, int) else None

    def _run(self, image: ImageArray) -> Array:
        (logits,) = self._session.run(None, {"data": self._preprocess(image)})
        return np.asarray(logits[0])

    def scores(self, image: ImageArray) -> Array:
        if self.task != "segment":
            assert self._size
            return np.asarray(scipy.special.softmax(self._run(images.resized(image, self._size))))
        own = (image.shape[0], image.shape[1])
        seen = shrunk_size(own, self._longest)
        if seen != own:
            image = images.resized(image, seen)
        logits = _in_tiles(self._run, image, self._size, self.outputs) if self._size else self._run(image)
        if seen == own:
            return logits
        return place_on_image(logits, [Placement(0, 1).resized(old, new) for old, new in zip(seen, own)], own)


def load(path: AnyPath, threads: int | None) -> OnnxModel | None:
    """Return None for any other ONNX file, and for a damaged one: the importer says what is wrong with those."""
    content = files.read_bytes(path, "an ONNX file", 2**31)
    try:
        metadata = {entry.key: entry.value for entry in onnx.ModelProto.FromString(content).metadata_props}
    except DecodeError:
        return None
    if "ecaffe" not in metadata:
        return None
    try:
        return OnnxModel(content, str(path), json.loads(metadata["ecaffe"]), threads)
    except EcaffeError:
        raise
    except Exception as error:  # ONNX Runtime's errors have no common class
        raise EcaffeError(f"{path}: it cannot be loaded ({type(error).__name__}). Export it again.") from None
