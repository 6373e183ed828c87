"""A checkpoint's tensors and its config.json, from the hub, a folder or a file."""

import argparse
import io
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors

from ecaffe import files, hub
from ecaffe.arrays import Array
from ecaffe.caffe.runtime.caffemodel import MAX_BYTES
from ecaffe.errors import EcaffeError, needing_extra

PICKLES = (".bin", ".ckpt", ".pt", ".pth", ".tar")
SUFFIXES = (".safetensors", *PICKLES)
_USUAL_NAMES = ("model.safetensors", "pytorch_model.bin")
_WRAPPERS = ("state_dict_ema", "model_ema", "state_dict", "model_state_dict", "model")  # in the order that timm tries
_FLOATS = {"F16": "<f2", "F32": "<f4", "F64": "<f8"}


@dataclass
class StateDict:
    tensors: dict[str, Array] = field(default_factory=dict)
    counters: dict[str, int] = field(default_factory=dict)  # BatchNorm's steps
    prefix: str = ""  # that PyTorch's DataParallel gave their names
    notes: list[str] = field(default_factory=list)


def is_on_hub(source: str) -> bool:
    path = Path(source)
    names_a_file = os.path.exists(path) or path.suffix in (*SUFFIXES, ".caffemodel")
    return not names_a_file and hub.is_a_name(source)


def locate(source: str) -> Path:
    """A local file, the one in a folder, or the cached download of a Hugging Face model."""
    path = Path(source)
    if is_on_hub(source):
        fetched = hub.file_of(source, *_USUAL_NAMES)
        if fetched is None:
            raise hub.HubError(f"{source}: it has no {' and no '.join(_USUAL_NAMES)}. Give one of its files.")
        return fetched
    if not path.is_dir():
        return path
    found = [path / name for name in _USUAL_NAMES if (path / name).exists()] or _checkpoints_in(path)[:2]
    return found[0] if found and (len(found) == 1 or found[0].name in _USUAL_NAMES) else path / _USUAL_NAMES[0]


def _checkpoints_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES)


def configs_of(source: str, checkpoint: Path) -> str | None:
    """Return the hub name or the folder whose config.json describes the checkpoint, if one may."""
    if is_on_hub(source):
        return source
    belongs = checkpoint.name in _USUAL_NAMES or len({x.stem for x in _checkpoints_in(checkpoint.parent)}) == 1
    return str(checkpoint.parent) if belongs else None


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


def _pickled(path: Path, notes: list[str]) -> dict[str, Any]:
    """With weights_only, PyTorch builds tensors and plain containers, and refuses whatever else a pickle asks for."""
    with needing_extra("torch", f"Reading {path.suffix} files"):
        import torch
    content = io.BytesIO(files.read_bytes(path, "a PyTorch state dict", MAX_BYTES))
    try:
        with (
            warnings.catch_warnings(),
            torch.serialization.safe_globals([argparse.Namespace]),
        ):  # as timm saves its flags
            warnings.simplefilter("ignore")
            stored = torch.load(content, map_location="cpu", weights_only=True)
        for key in (key for key in _WRAPPERS if isinstance(stored.get(key), Mapping)):
            stored = stored[key]
            if key.endswith("_ema"):
                notes.append(f"The averaged weights, '{key}', are taken, as timm takes them.")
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
    notes: list[str] = []
    stored = _pickled(path, notes) if path.suffix.lower() in PICKLES else _safetensors(path)
    is_wrapped = all(name.startswith("module.") for name in stored)
    state = StateDict(prefix="module." if is_wrapped else "", notes=notes)
    for name, value in stored.items():
        if isinstance(value, int):
            state.counters[name.removeprefix(state.prefix)] = value
        else:
            state.tensors[name.removeprefix(state.prefix)] = value
    return state
