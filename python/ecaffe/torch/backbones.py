"""A timm or transformers model from the hub or a folder, with its normalisation; and back in its library's format."""

import hashlib
import json
import os
import shutil
import tempfile
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import torch
from numpy.typing import NDArray

from ecaffe import files, hub, json_files
from ecaffe.errors import EcaffeError, did_you_mean, needing_extra
from ecaffe.images.preprocessing import IMAGENET_RGB, Preprocessing
from ecaffe.torch import processors

_BOOKKEEPING = ("_name_or_path", "dtype", "torch_dtype", "transformers_version")


@dataclass
class Pretrained:
    name: str
    module: torch.nn.Module
    framework: str
    processor_files: list[Path]
    config: dict[str, Any]  # as in config.json

    @cached_property
    def preprocessing(self) -> Preprocessing:
        """As the library says. A run puts in its place the one that it was trained with."""
        if self.framework == "timm":
            stated: Any = self.module.pretrained_cfg
            mean, std = (tuple(round(255 * x, 6) for x in stated[key]) for key in ("mean", "std"))
            return Preprocessing("RGB", mean, std)
        if self.processor_files:
            return processors.preprocessing_of(self.processor_files[0].parent, self.name)
        return IMAGENET_RGB

    @property
    def notes(self) -> list[str]:
        if self.framework == "timm" or self.processor_files:
            return []
        return [f"{self.name} has no {hub.PROCESSOR_FILES[0]}, so images are normalised as for ImageNet."]

    def normalised(self, images: NDArray[Any]) -> torch.Tensor:
        """batch x height x width x RGB from 0 to 255, as the module takes it."""
        device = next(self.module.parameters()).device
        stated = self.preprocessing
        values = torch.tensor(np.asarray(images), device=device).permute(0, 3, 1, 2).float()
        bands = values.shape[1]
        values = values[:, [2, 1, 0, *range(3, bands)]] if stated.order == "BGR" else values
        mean, std = (values.new_tensor(numbers)[:, None, None] for numbers in stated.for_channels(bands))
        return ((values - mean) / std).contiguous()

    def digest(self) -> str:
        total = hashlib.sha256()
        for tensor in self.module.state_dict().values():
            total.update(tensor.cpu().numpy().tobytes())
        return total.hexdigest()[:12]

    def config_digest(self) -> str:
        """Return a digest of what config.json says of the net, and not of who saved it."""
        described = {name: value for name, value in self.config.items() if name not in _BOOKKEEPING}
        return files.digest(json.dumps(described, sort_keys=True))

    def _save_as_library_does(self, folder: str) -> None:
        try:
            if self.framework == "timm":
                from timm.models._hub import save_for_hf

                save_for_hf(self.module, folder, model_args=self.config.get("model_args"), safe_serialization=True)
            else:
                self.module.save_pretrained(folder)
        except safetensors.SafetensorError as error:  # its form of an OSError
            raise OSError(f"the weights cannot be written ({error})") from None

    def save(self, folder: Path) -> list[Path]:
        """Write the model, and return its files. Each is whole or absent; config.json, which marks a model, is last."""
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".partial-") as partial:
            self._save_as_library_does(partial)
            for path in self.processor_files:
                shutil.copyfile(path, Path(partial, path.name))
            names = sorted(os.listdir(partial), key=lambda name: name == "config.json")
            for name in names:
                shutil.copymode(Path(partial, "config.json"), Path(partial, name))  # safetensors ignores the umask
                Path(partial, name).replace(folder / name)
        return [folder / name for name in names]


def _json(path: Path) -> dict[str, Any]:
    return json_files.read(path, dict, "a JSON object", "Download or save the model again.")


def _from_timm(name: str, config: dict[str, Any]) -> Pretrained:
    import timm

    module = timm.create_model(f"{'local-dir' if os.path.isdir(name) else 'hf-hub'}:{name}", pretrained=True)
    return Pretrained(name, module, "timm", [], config)


def _from_transformers(name: str, config: dict[str, Any]) -> Pretrained:
    with needing_extra("torch", f"Loading {name}"):
        import transformers

    transformers.logging.disable_progress_bar()
    if config["model_type"] not in transformers.CONFIG_MAPPING:
        raise EcaffeError(
            f"{name}: transformers {transformers.__version__} has no '{config['model_type']}', and a model's own "
            "code is never run. Upgrade transformers; or load the model yourself, for ecaffe.torch.features."
        )
    # Its own class keeps the head, so that a refined model is saved whole.
    kind = getattr(transformers, next(iter(config.get("architectures") or []), ""), transformers.AutoModel)
    verbosity = transformers.logging.get_verbosity()
    transformers.logging.set_verbosity_error()  # its table of missing weights says what the lines below do
    try:
        module, found = kind.from_pretrained(
            name, dtype=torch.float32, output_loading_info=True, ignore_mismatched_sizes=True, trust_remote_code=False
        )
    finally:
        transformers.logging.set_verbosity(verbosity)
    if found["mismatched_keys"]:
        key = min(found["mismatched_keys"])[0]
        raise EcaffeError(f"{name}: the weights of {key} have another shape than config.json gives. Save it again.")
    missing = sorted(found["missing_keys"])
    if missing and all(key.startswith("pooler.") for key in missing):  # it was saved with add_pooling_layer=False
        module.pooler = None
    elif missing:
        raise EcaffeError(f"{name}: it has no weights for {missing[0]}, and {len(missing) - 1} more. Save it whole.")
    first = hub.file_of(name, *hub.PROCESSOR_FILES)
    beside = [first.with_name(file) for file in hub.PROCESSOR_FILES] if first else []
    return Pretrained(name, module, "transformers", [path for path in beside if path.exists()], config)


def is_loadable(name: str) -> bool:
    """Whether a config.json of timm or transformers goes with the name."""
    try:
        path = hub.file_of(name, "config.json") if os.path.isdir(name) or hub.is_a_name(name) else None
        return bool(path and _json(path).keys() & {"architecture", "model_type"})
    except EcaffeError:
        return False


def load(name: str) -> Pretrained:
    """In eval mode. No code from the model's folder is run."""
    if not os.path.isdir(name) and not hub.is_a_name(name):
        import timm

        advice = did_you_mean(f"timm/{name}", [f"timm/{known}" for known in timm.list_pretrained(f"{name[:4]}*")])
        raise EcaffeError(f"{name}: it is no folder, and no hub name such as facebook/dinov2-small.{advice}")
    path = hub.file_of(name, "config.json")
    config = _json(path) if path else {}
    if not config.keys() & {"architecture", "model_type"}:
        raise EcaffeError(f"{name}: it has no config.json of timm or transformers. Give a model as they save it.")
    try:
        found = _from_timm(name, config) if "architecture" in config else _from_transformers(name, config)
    except (EcaffeError, MemoryError):
        raise
    except Exception as error:  # whatever the library makes of the files
        cause = " ".join(str(error).split())[:300]
        raise EcaffeError(f"{name}: its library cannot load it: {cause}\nDownload or save it again.") from None
    found.module.eval()
    return found
