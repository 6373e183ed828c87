"""A net and its weights, from whatever names them."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ecaffe.caffe.convert import checkpoints, hub_settings, state_dicts
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.nets import backbones, features, heads, vgg
from ecaffe.caffe.runtime import caffemodel
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.errors import EcaffeError, needing_extra
from ecaffe.files import AnyPath
from ecaffe.geometry import Size
from ecaffe.hub import HUB_NAMES

_PLAIN = r"(tv_)?resnet(18|26|34|50|101|152|200)|vgg16"  # whose tensors say all, and which need no PyTorch


def _require_plain_resnet(config: dict[str, Any], source: str) -> None:
    """For a config.json of transformers."""
    changed = config.get("downsample_in_first_stage") or config.get("downsample_in_bottleneck")
    if config["model_type"] != "resnet" or changed or config.get("hidden_act", "relu") != "relu":
        raise EcaffeError(
            f"{source}: config.json names a '{config['model_type']}' of transformers that is no plain ResNet. "
            "Export it to ONNX and import that, or use ecaffe.torch."
        )


def _is_known_by_its_tensors(config: dict[str, Any]) -> bool:
    if "architecture" not in config:
        return True
    is_plain = re.fullmatch(_PLAIN, str(config["architecture"])) and not config.get("model_args")
    has_usual_head = config.get("global_pool", "avg") == "avg" and config.get("num_classes") != 0
    return bool(is_plain and has_usual_head)


def _checkpoint(
    source: str, size: Size | None, outputs: Sequence[str], through_timm: bool
) -> tuple[NetFile, Weights, list[str]]:
    path = state_dicts.locate(source)
    state = state_dicts.read(path)
    configs = state_dicts.configs_of(source, path)
    config = hub_settings.json_of(configs, "config.json")
    notes = state.notes
    processor = {}
    if "model_type" in config and "architecture" not in config:
        _require_plain_resnet(config, source)
        processor = hub_settings.processor_of(configs)
    settings = hub_settings.read(config, processor, source)
    # The paper's form of VGG-16 has InnerProducts, so one size; timm's own graph takes any, and can be cut.
    through_timm |= bool(outputs) or size not in (None, (224, 224))
    if _is_known_by_its_tensors(config) and not (through_timm and config.get("architecture") == "vgg16"):
        if outputs:
            raise EcaffeError(
                f"{source}: --output is for ONNX files and timm's other models. Cut the prototxt instead."
            )
        net, weights = checkpoints.load(state, source)
        net = heads.at_size(net, wanted) if (wanted := size or settings.size) else net
        if not config.keys() & {"architecture", "model_type"}:
            notes.append(
                f"No config.json names the architecture, so it is taken for a plain {net.header.name}, with "
                "torchvision's strides and ImageNet's preprocessing. A variant with the same tensors would differ."
            )
        elif "preprocessing" not in settings.records:
            notes.append("Its files state no mean and deviation, so images are normalised as for ImageNet.")
    else:
        with needing_extra("torch", f"Importing timm's {config['architecture']}"):
            from ecaffe.caffe.convert import timm_models
        imported = timm_models.load(config, state, source, size, list(outputs))
        net = imported.net
        weights = imported.weights
        notes = notes + imported.notes
        settings = hub_settings.read(config, {}, source, timm_models.usual_preprocessing(config))
    net.records |= settings.records
    weights.preprocessing = net.records.get("preprocessing")
    weights.carries_preprocessing = True
    return net, weights, notes + settings.notes


def convert(
    source: str, size: Size | None = None, outputs: Sequence[str] = (), through_timm: bool = False
) -> tuple[NetFile, Weights, list[str]]:
    """An ONNX file, or a checkpoint on the hub, in a folder or in a file; with notes for its user."""
    if Path(source).suffix.lower() == ".onnx":
        with needing_extra("export", "Reading ONNX"):
            from ecaffe.caffe.convert.onnx import importing
        imported = importing.load(Path(source), size, outputs)
        return imported.net, imported.weights, imported.notes
    return _checkpoint(source if os.path.exists(source) else HUB_NAMES.get(source, source), size, outputs, through_timm)


def with_features(net: NetFile) -> NetFile:
    """With the record of where its features are, if it is a backbone."""
    with suppress(EcaffeError):
        net.records["features"] = features.found_in(graph.resolve(backbones.trunk(net)))
    return net


def read_weights(source: AnyPath) -> Weights:
    """From a caffemodel, the folder of an import or a run, a hub name, or whatever else `convert` takes."""
    name = os.fspath(source)
    if Path(name, "weights.caffemodel").exists():
        return caffemodel.read(Path(name, "weights.caffemodel"))
    is_foreign = Path(name).suffix.lower() in (".onnx", *state_dicts.SUFFIXES)
    if not (is_foreign or os.path.isdir(name) or state_dicts.is_on_hub(name)):
        return caffemodel.read(source)
    if os.path.isdir(name) and not state_dicts.locate(name).exists():
        raise EcaffeError(
            f"{name}: this folder has no weights.caffemodel, and no one checkpoint. Name the weights' file, or the "
            "folder of one model, import or run."
        )
    net, weights, _ = convert(name)
    weights.preprocessing = net.records.get("preprocessing")
    return weights


def load(backbone: str, weights: AnyPath | None, through_timm: bool = False) -> tuple[NetFile, Weights]:
    """A run's or an import's folder, a known name, a prototxt, or what `convert` takes.

    `through_timm` gives timm's VGG-16 the layer names of timm's own graph, and not the paper's.
    """
    if Path(backbone, "deploy.prototxt").exists():
        backbone, weights = str(Path(backbone, "deploy.prototxt")), weights or Path(backbone, "weights.caffemodel")
    source = HUB_NAMES.get(backbone, backbone)
    path = Path(source)
    is_foreign = path.suffix.lower() in (".onnx", *state_dicts.SUFFIXES)
    if source != "vgg16" and (is_foreign or not (path.is_file() or path.suffix == ".prototxt")):
        net, stored, _ = convert(source, through_timm=through_timm)
        return net, read_weights(weights) if weights else stored
    if not weights:
        raise EcaffeError(
            f"The backbone {source} needs its pretrained weights. Give a caffemodel, a checkpoint or a hub name "
            "with --weights."
        )
    return vgg.classifier() if source == "vgg16" else prototxt.read(path), read_weights(weights)
