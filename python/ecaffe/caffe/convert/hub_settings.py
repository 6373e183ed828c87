"""How a model's own files say that images are prepared for it: timm's config.json, or transformers' processor."""

import re
from dataclasses import asdict, dataclass, field
from types import SimpleNamespace
from typing import Any

import numpy as np

from ecaffe import hub, json_files
from ecaffe.errors import EcaffeError
from ecaffe.geometry import Size
from ecaffe.images.preprocessing import FILTERS, Preprocessing, View
from ecaffe.records import Records

_CROPPED_BELOW = 384  # pixels; from there on, the processor of transformers' ResNets squashes the image


@dataclass
class HubSettings:
    records: Records = field(default_factory=dict)  # 'preprocessing', 'view' and 'labels', as far as they are stated
    size: Size | None = None
    notes: list[str] = field(default_factory=list)


def _preprocessing(mean: Any, std: Any, full: float, is_bgr: bool = False) -> dict[str, Any]:
    """The model's numbers are for pixels from 0 to 255 / `full`."""
    mean, std = (np.broadcast_to(np.round(full * np.array(numbers, float), 6), 3).tolist() for numbers in (mean, std))
    return (Preprocessing("BGR", mean[::-1], std[::-1]) if is_bgr else Preprocessing("RGB", mean, std)).record()


def _of_timm(stated: dict[str, Any]) -> HubSettings:
    found = HubSettings()
    if {"mean", "std"} <= stated.keys():
        found.records["preprocessing"] = _preprocessing(stated["mean"], stated["std"], 255)
    if stated.get("input_size"):
        found.size = int(stated["input_size"][-2]), int(stated["input_size"][-1])
    if stated.get("crop_pct"):
        mode = stated.get("crop_mode") or "center"
        share = min(float(stated["crop_pct"]), 1)
        found.records["view"] = asdict(View(share, mode != "squash", stated.get("interpolation") or "bicubic"))
        if mode == "border":
            found.notes.append("timm adds a border to images for this model; here their middle is cut out.")
    return found


def _sides(size: Any) -> Size:
    if isinstance(size, dict):
        return int(size.get("height") or size["shortest_edge"]), int(size.get("width") or size["shortest_edge"])
    return int(size), int(size)


def _of_transformers(stated: dict[str, Any]) -> HubSettings:
    found = HubSettings()
    full = 1 / stated.get("rescale_factor", 1 / 255) if stated.get("do_rescale", True) else 1
    offset = float(bool(stated.get("rescale_offset")))  # EfficientNet's pixels start at -1
    is_bgr = bool(stated.get("do_flip_channel_order"))
    if stated.get("do_normalize") is False or (is_bgr and not stated.get("image_mean")):
        found.records["preprocessing"] = _preprocessing(offset, 1, full, is_bgr)
    elif {"image_mean", "image_std"} <= stated.keys():
        mean = np.add(stated["image_mean"], offset)
        std = np.power(stated["image_std"], 2 if stated.get("include_top") else 1)  # EfficientNet divides twice
        found.records["preprocessing"] = _preprocessing(mean, std, full, is_bgr)
    if stated.get("size") and stated.get("do_resize", True):
        resized = _sides(stated["size"])
        resampling = FILTERS[stated.get("resample", 2)]
        is_square = isinstance(stated["size"], dict) and "height" in stated["size"]
        if stated.get("do_center_crop") and stated.get("crop_size"):
            found.size = _sides(stated["crop_size"])
            view = View(min(found.size[0] / resized[0], 1), not is_square, resampling)
        else:
            found.size, is_cropped = resized, bool(stated.get("crop_pct")) and resized[0] < _CROPPED_BELOW
            view = View(stated["crop_pct"] if is_cropped else 1, is_cropped, resampling)
        found.records["view"] = asdict(view)
    return found


def _class_names(config: dict[str, Any]) -> list[str]:
    """LABEL_0 and so on are transformers' way of having none."""
    by_label = config.get("id2label") or {}
    names = config.get("label_names") or [by_label[str(label)] for label in range(len(by_label))]
    return [] if all(re.fullmatch(r"LABEL_\d+", name) for name in names) else list(names)


def json_of(model: str | None, *names: str) -> dict[str, Any]:
    """Return the first of these files of a folder or a model on the hub; it is empty if there is none."""
    path = hub.file_of(model, *names) if model else None
    return json_files.read(path, dict, "valid JSON", "Repair it, or download it again.") if path else {}


def processor_of(model: str | None) -> dict[str, Any]:
    stated = json_of(model, *hub.PROCESSOR_FILES)
    return dict(stated["image_processor"]) if isinstance(stated.get("image_processor"), dict) else stated


def of_folder(folder: str) -> HubSettings:
    return read(json_of(folder, "config.json"), processor_of(folder), folder)


def read(
    config: dict[str, Any], processor: dict[str, Any], source: str, usual: dict[str, Any] | None = None
) -> HubSettings:
    """`usual` has timm's settings for what its config leaves out."""
    try:
        found = (
            _of_transformers(processor) if processor else _of_timm((usual or {}) | config.get("pretrained_cfg", config))
        )
        if names := _class_names(config):
            found.records["labels"] = {"names": names}
    except (TypeError, ValueError, KeyError, IndexError, AttributeError, ArithmeticError):
        name = "preprocessor_config.json" if processor else "config.json"
        raise EcaffeError(f"{source}: {name} has no sound mean, deviation, size, crop or labels. Repair it.") from None
    described = SimpleNamespace(source=f"{source}: config.json", records=found.records)
    Preprocessing.of(described)
    View.of(described)
    if found.size and not 0 < min(found.size) <= max(found.size) < 2**14:
        raise EcaffeError(f"{source}: its files give an input size of {found.size}. Repair them.")
    return found
