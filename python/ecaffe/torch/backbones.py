"""A timm or transformers model from the hub or a folder, with its normalisation; and back in its library's format."""

import hashlib
import json
import os
import re
import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import torch
from numpy.typing import NDArray

from ecaffe import files, json_files
from ecaffe.errors import EcaffeError, did_you_mean, needing_extra

_IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_HUB_NAME = r"[\w-][\w.-]*/[\w.-]+"
_PREPROCESSOR = "preprocessor_config.json"
_BOOKKEEPING = ("_name_or_path", "dtype", "torch_dtype", "transformers_version")


@dataclass
class Pretrained:
    module: torch.nn.Module
    framework: str
    mean: tuple[float, ...]  # of pixels from 0 to 1
    std: tuple[float, ...]
    preprocessor: Path | None
    notes: list[str]
    config: dict[str, Any]  # as in config.json

    def normalised(self, images: NDArray[Any]) -> torch.Tensor:
        """batch x height x width x RGB from 0 to 255, as the module takes it."""
        device = next(self.module.parameters()).device
        values = torch.tensor(np.asarray(images), device=device).permute(0, 3, 1, 2).float() / 255
        mean, std = (values.new_tensor(numbers)[:, None, None] for numbers in (self.mean, self.std))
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
            if self.preprocessor:
                shutil.copyfile(self.preprocessor, Path(partial, _PREPROCESSOR))
            names = sorted(os.listdir(partial), key=lambda name: name == "config.json")
            for name in names:
                shutil.copymode(Path(partial, "config.json"), Path(partial, name))  # safetensors ignores the umask
                Path(partial, name).replace(folder / name)
        return [folder / name for name in names]


def _file_of(name: str, file: str) -> Path | None:
    """None if the model has no such file."""
    import huggingface_hub

    if os.path.isdir(name):
        return path if (path := Path(name, file)).exists() else None
    cached = huggingface_hub.try_to_load_from_cache(name, file)
    try:
        return Path(cached if isinstance(cached, str) else huggingface_hub.hf_hub_download(name, file))
    except Exception as error:  # the hub's client raises its HTTP library's errors as well as its own
        errors = huggingface_hub.errors
        if isinstance(error, errors.EntryNotFoundError) and not isinstance(error, errors.LocalEntryNotFoundError):
            return None
        raise EcaffeError(
            f"{name}: it is no folder, and its {file} cannot be fetched from Hugging Face ({type(error).__name__}). "
            "Check the name and the connection."
        ) from None


def _json(path: Path) -> dict[str, Any]:
    return json_files.read(path, dict, "a JSON object", "Download or save the model again.")


def _from_timm(name: str, config: dict[str, Any]) -> Pretrained:
    import timm

    module = timm.create_model(f"{'local-dir' if os.path.isdir(name) else 'hf-hub'}:{name}", pretrained=True)
    stated = module.pretrained_cfg
    return Pretrained(module, "timm", tuple(stated["mean"]), tuple(stated["std"]), None, [], config)


def _from_transformers(name: str, config: dict[str, Any]) -> Pretrained:
    with needing_extra("torch", f"Loading {name}"):
        import transformers

    transformers.logging.disable_progress_bar()
    # Its own class keeps the head, so that a refined model is saved whole.
    kind = getattr(transformers, next(iter(config.get("architectures") or []), ""), transformers.AutoModel)
    module, found = kind.from_pretrained(name, dtype=torch.float32, output_loading_info=True)
    if missing := sorted(found["missing_keys"]):
        raise EcaffeError(f"{name}: it has no weights for {missing[0]}, and {len(missing) - 1} more. Save it whole.")
    preprocessor = _file_of(name, _PREPROCESSOR)
    notes = []
    stated = _json(preprocessor) if preprocessor else {}
    mean, std = stated.get("image_mean", _IMAGENET[0]), stated.get("image_std", _IMAGENET[1])
    if stated.get("do_normalize") is False:
        mean, std = (0,) * 3, (1,) * 3
    elif "image_mean" not in stated:
        notes.append(f"{name} has no {_PREPROCESSOR} with a mean, so images are normalised as for ImageNet.")
    mean, std = (tuple(np.broadcast_to(numbers, 3).tolist()) for numbers in (mean, std))
    return Pretrained(module, "transformers", mean, std, preprocessor, notes, config)


def is_loadable(name: str) -> bool:
    """Whether a config.json of timm or transformers goes with the name."""
    try:
        path = _file_of(name, "config.json") if os.path.isdir(name) or re.fullmatch(_HUB_NAME, name) else None
        return bool(path and _json(path).keys() & {"architecture", "model_type"})
    except EcaffeError:
        return False


def load(name: str) -> Pretrained:
    """In eval mode. No code from the model's folder is run."""
    if not os.path.isdir(name) and not re.fullmatch(_HUB_NAME, name):
        import timm

        advice = did_you_mean(f"timm/{name}", [f"timm/{known}" for known in timm.list_pretrained(f"{name[:4]}*")])
        raise EcaffeError(f"{name}: it is no folder, and no hub name such as facebook/dinov2-small.{advice}")
    path = _file_of(name, "config.json")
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
