"""A checkpoint's tensors and its config.json, from the hub, a folder or a file."""

import argparse
import io
import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors

from ecaffe import files, json_files
from ecaffe.arrays import Array
from ecaffe.caffe.runtime.caffemodel import MAX_BYTES
from ecaffe.errors import EcaffeError, needing_extra

PICKLES = (".bin", ".ckpt", ".pt", ".pth", ".tar")
SUFFIXES = (".safetensors", *PICKLES)
_USUAL_NAMES = ("model.safetensors", "pytorch_model.bin")
_WRAPPERS = ("state_dict_ema", "model_ema", "state_dict", "model_state_dict", "model")  # in the order that timm tries
_FLOATS = {"F16": "<f2", "F32": "<f4", "F64": "<f8"}


class HubError(EcaffeError):
    """The model could not be fetched."""


@dataclass
class StateDict:
    tensors: dict[str, Array] = field(default_factory=dict)
    counters: dict[str, int] = field(default_factory=dict)  # BatchNorm's steps
    prefix: str = ""  # that PyTorch's DataParallel gave their names
    notes: list[str] = field(default_factory=list)


def is_on_hub(source: str) -> bool:
    path = Path(source)
    names_a_file = os.path.exists(path) or path.suffix in (*SUFFIXES, ".caffemodel")
    return not names_a_file and bool(re.fullmatch(r"[\w-][\w.-]*/[\w.-]+", source))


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
    if is_on_hub(source):
        return _fetched(source, *_USUAL_NAMES)
    if not path.is_dir():
        return path
    found = [path / name for name in _USUAL_NAMES if (path / name).exists()] or _checkpoints_in(path)[:2]
    return found[0] if found and (len(found) == 1 or found[0].name in _USUAL_NAMES) else path / _USUAL_NAMES[0]


def _checkpoints_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES)


def _fetched_if_any(source: str, name: str) -> Path | None:
    """None only if the hub says, or has said, that the model has no such file."""
    import huggingface_hub

    if huggingface_hub.try_to_load_from_cache(source, name) is huggingface_hub._CACHED_NO_EXIST:
        return None
    try:
        return _from_hub(source, name)
    except Exception as error:  # the hub's client raises its HTTP library's errors as well as its own
        errors = huggingface_hub.errors
        if isinstance(error, errors.EntryNotFoundError) and not isinstance(error, errors.LocalEntryNotFoundError):
            return None
        raise HubError(
            f"{source}: its {name} cannot be fetched from Hugging Face ({type(error).__name__}), and without it the "
            "model would have to be guessed. Connect once, or give a folder that holds it beside the weights."
        ) from None


def config_of(source: str, checkpoint: Path, name: str = "config.json") -> dict[str, Any]:
    """The file of this name that belongs to the checkpoint; empty if there is none."""
    path: Path | None = checkpoint.with_name(name)
    if is_on_hub(source) and not checkpoint.with_name(name).exists():
        path = _fetched_if_any(source, name)
    belongs = checkpoint.name in _USUAL_NAMES or len({x.stem for x in _checkpoints_in(checkpoint.parent)}) == 1
    if path is None or not os.path.lexists(path) or not belongs:
        return {}
    return json_files.read(path, dict, "valid JSON", "Repair it, or download it again.")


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
