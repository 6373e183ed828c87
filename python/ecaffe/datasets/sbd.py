"""SBD's label masks, which are MATLAB files."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ecaffe.errors import EcaffeError

# From MathWorks' "MAT-File Format", level 5.
_HEADER_BYTES = 128
_MATRIX = 14
_COMPRESSED = 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_SPARSE = 5
_CLASSES_WITH_VALUES = range(4, 16)
_COMPLEX = 0x800


def _elements(data: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at < len(data):
        kind, size = struct.unpack_from(f"{order}2I", data, at)
        if kind >> 16:  # up to four bytes share the tag
            yield kind & 0xFFFF, data[at + 4 : at + 8]
            at += 8
        else:
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _sound(kind: int, body: bytes, order: str) -> bool:
    """SciPy looks an array's type up without a check, so a damaged one would end the process."""
    if kind == _COMPRESSED:
        return all(_sound(*element, order) for element in _elements(zlib.decompress(body), order))
    if kind != _MATRIX or not body:
        return kind in _PLAIN_TYPES or kind == _MATRIX
    (_, flags), *parts = _elements(body, order)
    word, _ = struct.unpack(f"{order}2I", flags)
    if word & 0xFF not in _CLASSES_WITH_VALUES:
        cells = math.prod(np.frombuffer(parts[0][1], f"{order}u4").tolist())  # SciPy allocates them before it reads
        return cells <= len(body) and all(_sound(*part, order) for part in parts)
    # The shape, the name, a sparse matrix's two indices, and the real and imaginary values.
    count = 3 + 2 * (word & 0xFF == _SPARSE) + bool(word & _COMPLEX)
    return len(parts) == count and all(part in _PLAIN_TYPES for part, _ in parts)


def read_mask(path: Path) -> NDArray[np.integer]:
    import scipy.io

    try:
        data = path.read_bytes()
        order = {b"IM": "<", b"MI": ">"}[data[_HEADER_BYTES - 2 : _HEADER_BYTES]]
        if all(_sound(*element, order) for element in _elements(data[_HEADER_BYTES:], order)):
            labels = scipy.io.loadmat(io.BytesIO(data), struct_as_record=False)["GTcls"].item().Segmentation
            if isinstance(labels, np.ndarray) and labels.ndim == 2 and not (labels % 1).any():
                return labels.astype(np.int32)
        cause = None
    except Exception as error:  # SciPy raises many kinds for a damaged file
        cause = getattr(error, "strerror", None)
    cause = cause or "it is damaged, or has no GTcls.Segmentation of whole numbers"
    raise EcaffeError(f"{path}: cannot read it: {cause}. Unpack SBD again.")
