"""An ONNX file that the PyTorch engine has exported, as a model. It needs neither engine."""

import json
from dataclasses import replace

import numpy as np
import onnx
import scipy.special
from google.protobuf.message import DecodeError

from ecaffe import files, images, json_files, onnx_runtime
from ecaffe.arrays import Array, ImageArray
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath
from ecaffe.records import Records
from ecaffe.tasks.segment.scale import Scale, ScaledModel


class OnnxModel(ScaledModel):
    def __init__(self, content: bytes, source: str, records: Records, threads: int | None) -> None:
        self._session = onnx_runtime.session(content, threads or 0)
        self.task: str = records["net"]["task"]
        super().__init__(source, records, len(records[self.task]["classes"]), [])
        self._preprocess = images.Preprocessing.of(self)
        self.scale = json_files.checked(Scale, records["net"]["scale"])
        self.stride = int(records["net"].get("stride", 1))
        _, self._bands, height, width = self._session.get_inputs()[0].shape
        if isinstance(height, int):
            self.scale = replace(self.scale, fixed=(height, width))

    def logits(self, seen: ImageArray) -> Array:
        (logits,) = self._session.run(None, {"data": self._preprocess(seen, self._bands)})
        return np.asarray(logits[0])

    def scores(self, image: ImageArray) -> Array:
        if self.task == "segment":
            return self.pixel_logits(image)
        assert self.scale.fixed
        return np.asarray(scipy.special.softmax(self.logits(images.resized(image, self.scale.fixed))))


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
