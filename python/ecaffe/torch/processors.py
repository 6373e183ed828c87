"""Asks a transformers model's own image processor how it turns pixels into the model's input."""

from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from ecaffe.errors import EcaffeError
from ecaffe.images.preprocessing import Preprocessing

_SIDE = 64
_COLOURS = np.array([(0, 0, 0), (255, 0, 0), (0, 255, 0), (0, 0, 255), (40, 130, 220)], np.uint8)


def _response(processor: Any, colour: Any) -> Any:
    """The middle of a square of one colour stays so, however it is resized, cropped or padded."""
    image = Image.fromarray(np.full((_SIDE, _SIDE, 3), colour))
    values = np.asarray(processor(images=image, return_tensors="pt")["pixel_values"], np.float64)
    if values.ndim != 4 or values.shape[:2] != (1, 3):
        raise ValueError(f"it gives {values.shape}, and not one image of three channels")
    return values[0, :, values.shape[2] // 2, values.shape[3] // 2]


def _fitted(processor: Any) -> Preprocessing:
    black, *primaries, mixed = (_response(processor, colour) for colour in _COLOURS)
    slopes = (np.array(primaries) - black) / 255  # by the colour that goes in, and the channel that comes out
    is_bgr = abs(slopes[2, 0]) > abs(slopes[0, 0])
    std = 1 / np.diag(slopes[::-1] if is_bgr else slopes)
    mean = -black * std
    found = Preprocessing("BGR" if is_bgr else "RGB", *(tuple(np.round(x, 4).tolist()) for x in (mean, std)))
    if not np.allclose(found(_COLOURS[None, -1:]).ravel(), mixed, rtol=1e-3, atol=1e-3):
        raise ValueError("it does more than scale each channel")
    return found


def preprocessing_of(folder: Path, name: str) -> Preprocessing:
    from transformers import AutoImageProcessor

    try:
        return _fitted(AutoImageProcessor.from_pretrained(folder, trust_remote_code=False))
    except Exception as error:  # whatever the library makes of the files
        cause = " ".join(str(error).split())[:300]
        raise EcaffeError(f"{name}: its image processor cannot be used: {cause}\nChoose another backbone.") from None
