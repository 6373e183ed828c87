"""Any of timm's CNNs: timm builds it, PyTorch writes it as ONNX, and that is imported."""

import logging
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import timm
import torch

from ecaffe.caffe.convert.checkpoints import listed_record
from ecaffe.caffe.convert.onnx import importing
from ecaffe.caffe.convert.state_dicts import StateDict
from ecaffe.errors import EcaffeError, did_you_mean
from ecaffe.geometry import Size

_NOT_OF_THE_ARCHITECTURE = ("cache_dir", "checkpoint_path", "pretrained", "pretrained_cfg", "pretrained_cfg_overlay")


def _built(config: dict[str, Any], state: StateDict, source: str) -> torch.nn.Module:
    name = str(config["architecture"])
    if not timm.is_model(name) or ":" in name:
        advice = did_you_mean(name, timm.list_models()) or " Upgrade timm."
        raise EcaffeError(f"{source}: config.json names the architecture '{name}', which timm does not have.{advice}")
    try:
        options = {key: config[key] for key in ("num_classes", "global_pool") if key in config}
        options |= {key: x for key, x in config.get("model_args", {}).items() if key not in _NOT_OF_THE_ARCHITECTURE}
        model = timm.create_model(name, **options)
        wanted = model.state_dict()
        model.load_state_dict(
            {key: x for key, x in wanted.items() if not x.is_floating_point()}
            | {key: torch.tensor(values) for key, values in state.tensors.items()}
        )
    except Exception as error:  # whatever the model's constructor makes of the arguments
        cause = " ".join(str(error).split())[:300]
        raise EcaffeError(f"{source}: its tensors do not fit the '{name}' that config.json names: {cause}") from None
    return model.eval()


def _write_onnx(model: torch.nn.Module, shape: tuple[int, ...], path: Path, source: str) -> None:
    """Unoptimised, as that keeps BatchNorm apart and the weights under their names."""
    quiet_from = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            names = {"input_names": ["data"], "output_names": ["logits"]}
            torch.onnx.export(model, (torch.zeros(shape),), path, dynamo=True, optimize=False, verbose=False, **names)
    except Exception as error:  # the exporter has many kinds
        raise EcaffeError(f"{source}: PyTorch cannot write it as ONNX at this size ({type(error).__name__}).") from None
    finally:
        logging.disable(quiet_from)


@torch.no_grad()
def _outputs(model: torch.nn.Module, inputs: dict[str, Any]) -> list[Any]:
    return [model(*map(torch.from_numpy, inputs.values())).numpy()]


def load(
    config: dict[str, Any], state: StateDict, source: str, size: Size | None, outputs: list[str]
) -> importing.Imported:
    model = _built(config, state, source)
    stated = config.get("pretrained_cfg", config).get("input_size") or model.pretrained_cfg["input_size"]
    channels = next(x for x in model.parameters() if x.dim() == 4).shape[1]
    with tempfile.TemporaryDirectory() as folder:
        shape = (1, channels if channels < stated[0] else stated[0], *(size or stated[1:]))
        path = Path(folder, "model.onnx")
        _write_onnx(model, shape, path, source)
        pads_by_size = any(type(part).__name__.endswith("2dSame") for part in model.modules())
        imported = importing.load(path, None, outputs, importing.Origin(source, partial(_outputs, model), pads_by_size))
    imported.net.header.name = str(config["architecture"])
    imported.net.records["checkpoint"] = listed_record(imported.weight_names, imported.weights.layers, state)
    imported.notes = [note for note in imported.notes if "preprocessing" not in note]
    return imported


def usual_preprocessing(config: dict[str, Any]) -> dict[str, Any]:
    """The architecture's own, for a config.json that states none."""
    found = timm.models.get_pretrained_cfg(str(config["architecture"]))
    return (
        {key: getattr(found, key) for key in ("mean", "std", "crop_pct", "crop_mode", "interpolation")} if found else {}
    )
