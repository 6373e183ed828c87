"""How images are prepared for an ONNX file: by its metadata, its own first nodes, or the files beside it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from ecaffe.caffe.convert import hub_settings
from ecaffe.caffe.convert.hub_settings import HubSettings
from ecaffe.images.preprocessing import IMAGENET_RGB, Preprocessing

# What ONNX's Image.NominalPixelRange makes of a pixel: (pixel - mean) / std.
_PIXEL_RANGES = {
    "nominalrange_0_255": (0.0, 1.0),
    "normalized_0_1": (0.0, 255.0),
    "normalized_1_1": (127.5, 127.5),
    "nominalrange_16_235": (-16 * 255 / 219, 255 / 219),
}
_MOVE = ("Cast", "Identity", "Transpose")
_ARITHMETIC = {"Add": np.add, "Sub": np.subtract, "Mul": np.multiply, "Div": np.divide}
_MIDDLE = (0.2, 0.8)  # of the pixels' range: where a mean lies


def settings_beside(path: Path) -> HubSettings:
    """Optimum exports a model's configs beside it. On the hub, they are above its folder onnx/."""
    has_own = (path.parent / "config.json").exists() or path.parent.name != "onnx"
    return hub_settings.of_folder(str(path.parent if has_own else path.parent.parent))


def _by_metadata(model: onnx.ModelProto) -> Preprocessing | None:
    stated = {str(entry.key).lower(): str(entry.value).lower() for entry in model.metadata_props}
    pixels = stated.get("image.bitmappixelformat")
    values = stated.get("image.nominalpixelrange")
    if pixels is None and values not in _PIXEL_RANGES:
        return None
    mean, std = _PIXEL_RANGES.get(values or "", (0.0, 1.0))
    return Preprocessing("BGR" if (pixels or "").startswith("bgr") else "RGB", (mean,) * 3, (std,) * 3)


def _first_arithmetic(model: onnx.ModelProto, constants: Mapping[str, Any], name: str) -> Any:
    """Return what the graph's first steps with constants make of 0 and of 1, in each channel."""
    values = np.array([[0.0] * 3, [1.0] * 3])
    while True:
        readers = [node for node in model.graph.node if name in node.input]
        if len(readers) != 1:
            break
        node = readers[0]
        if node.op_type in _ARITHMETIC:
            operands = [values if x == name else np.ravel(constants.get(x, ())) for x in node.input]
            if any(operand.shape[-1] not in (1, 3) for operand in operands):
                break
            values = _ARITHMETIC[node.op_type](*operands)
        elif node.op_type not in _MOVE:
            break
        name = node.output[0]
    return values


def _by_first_nodes(model: onnx.ModelProto, constants: Mapping[str, Any], name: str) -> Preprocessing | None:
    """A graph that takes off a mean shows the range that it expects."""
    with np.errstate(all="ignore"):
        of_zero, of_one = _first_arithmetic(model, constants, name)
        slope = of_one - of_zero
        mean = -of_zero / slope
    for full in (1, 255):
        takes_off_a_mean = np.all((_MIDDLE[0] * full < mean) & (mean < _MIDDLE[1] * full))
        if takes_off_a_mean or (full == 255 and not of_zero.any() and np.allclose(slope, 1 / 255)):
            order = "BGR" if np.allclose(mean / full * 255, Preprocessing().mean, atol=1) else "RGB"
            return Preprocessing(order, (0.0,) * 3, (255 / full,) * 3)
    return None


def preprocessing(
    model: onnx.ModelProto, constants: Mapping[str, Any], input_name: str, beside: HubSettings, notes: list[str]
) -> dict[str, Any]:
    stated = beside.records.get("preprocessing")
    sources = (
        ("As its metadata says", _by_metadata(model)),
        ("As it normalises them by itself", _by_first_nodes(model, constants, input_name)),
        ("As the config beside it says", Preprocessing(**stated) if stated else None),
    )
    for why, found in sources:
        if found:
            notes.append(f"{why}, images are given as {found.text()}.")
            return found.record()
    notes.append(
        "Neither the file nor a preprocessor_config.json beside it says how images are prepared. RGB with ImageNet's "
        "means and deviations is assumed; the comment '# ecaffe preprocessing' in the prototxt can be edited."
    )
    return IMAGENET_RGB.record()
