"""A checkpoint's tensors and its config.json, from the hub, a folder or a file."""

import io
import json
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors

from ecaffe import files
from ecaffe.errors import EcaffeError, needing_extra
from ecaffe.runtime.caffemodel import MAX_BYTES, Array

PICKLES = (".bin", ".pt", ".pth")
SUFFIXES = (".safetensors", *PICKLES)
_USUAL_NAMES = ("model.safetensors", "pytorch_model.bin")
_FLOATS = {"F16": "<f2", "F32": "<f4", "F64": "<f8"}


class HubError(EcaffeError):
    """The model could not be fetched."""


@dataclass
class StateDict:
    tensors: dict[str, Array] = field(default_factory=dict)
    counters: dict[str, int] = field(default_factory=dict)  # BatchNorm's steps
    prefix: str = ""  # that PyTorch's DataParallel gave their names


def _is_on_hub(source: str) -> bool:
    path = Path(source)
    return not path.exists() and path.suffix not in SUFFIXES and bool(re.fullmatch(r"[\w-][\w.-]*/[\w.-]+", source))


def _from_hub(source: str, *names: str) -> Path:
    """The first of these files that the model has."""
    import huggingface_hub

    for cached in (huggingface_hub.try_to_load_from_cache(source, name) for name in names):
        if isinstance(cached, str):
            return Path(cached)
    try:
        return Path(huggingface_hub.hf_hub_download(source, names[0]))
    except huggingface_hub.errors.EntryNotFoundError:
        if len(names) == 1:
            raise
        return _from_hub(source, *names[1:])


def _fetched(source: str, *names: str) -> Path:
    try:
        return _from_hub(source, *names)
    except Exception as error:  # the hub's client raises its HTTP library's errors as well as its own
        raise HubError(
            f"{source}: cannot fetch it from Hugging Face ({type(error).__name__}). Check the name and the "
            "connection, or give a local .safetensors file."
        ) from None


def locate(source: str) -> Path:
    """A local file, the one in a folder, or the cached download of a Hugging Face model."""
    path = Path(source)
    if _is_on_hub(source):
        return _fetched(source, *_USUAL_NAMES)
    if not path.is_dir():
        return path
    found = [path / name for name in _USUAL_NAMES if (path / name).exists()] or _checkpoints_in(path)[:2]
    return found[0] if found and (len(found) == 1 or found[0].name in _USUAL_NAMES) else path / _USUAL_NAMES[0]


def _checkpoints_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES)


def config_of(source: str, checkpoint: Path) -> dict[str, Any]:
    """The config.json that belongs to the checkpoint; empty if there is none."""
    path = checkpoint.with_name("config.json")
    if _is_on_hub(source) and not path.exists():
        try:
            path = _fetched(source, path.name)
        except HubError:
            return {}
    belongs = checkpoint.name in _USUAL_NAMES or len({x.stem for x in _checkpoints_in(checkpoint.parent)}) == 1
    if not path.exists() or not belongs:
        return {}
    try:
        return dict(json.loads(files.decode(files.read_bytes(path, "a config.json", 2**24))).items())
    except (ValueError, AttributeError, RecursionError):
        raise EcaffeError(
            f"{path}: it is not valid JSON. Repair it, or remove it if the model is a plain ResNet."
        ) from None


def _safetensors(path: Path) -> dict[str, Any]:
    try:
        stored = safetensors.deserialize(files.read_bytes(path, "a safetensors file", MAX_BYTES))
    except safetensors.SafetensorError:
        raise EcaffeError(f"{path}: cut off, or not a safetensors file. Download or convert it again.") from None
    found: dict[str, Any] = {}
    for name, tensor in stored:
        if tensor["dtype"] == "BF16":  # the upper half of a float32
            values = (np.frombuffer(tensor["data"], "<u2").astype(np.uint32) << 16).view(np.float32)
        elif tensor["dtype"] in _FLOATS:
            values = np.frombuffer(tensor["data"], _FLOATS[tensor["dtype"]]).astype(np.float32, copy=False)
        else:
            found[name] = int.from_bytes(tensor["data"][:7], "little")
            continue
        found[name] = values.reshape(tensor["shape"])
    return found


def _pickled(path: Path) -> dict[str, Any]:
    """With weights_only, PyTorch builds tensors and plain containers, and refuses whatever else a pickle asks for."""
    with needing_extra("torch", f"Reading {path.suffix} files"):
        import torch
    content = io.BytesIO(files.read_bytes(path, "a PyTorch state dict", MAX_BYTES))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stored = torch.load(content, map_location="cpu", weights_only=True)
        for key in ("state_dict", "model_state_dict", "model"):  # as training scripts wrap it
            stored = stored[key] if isinstance(stored.get(key), Mapping) else stored
        return {
            str(name): x.detach().float().numpy() if x.is_floating_point() else int(x.flatten()[0])
            for name, x in stored.items()
        }
    except Exception:  # a pickle can fail in any way
        raise EcaffeError(
            f"{path}: it is cut off, or holds more than tensors by name; code in a pickle is never run. "
            "Save model.state_dict() alone, or export the model to ONNX."
        ) from None


def read(path: Path) -> StateDict:
    stored = _pickled(path) if path.suffix.lower() in PICKLES else _safetensors(path)
    state = StateDict(prefix="module." * all(name.startswith("module.") for name in stored))
    for name, value in stored.items():
        if isinstance(value, int):
            state.counters[name.removeprefix(state.prefix)] = value
        else:
            state.tensors[name.removeprefix(state.prefix)] = value
    return state
