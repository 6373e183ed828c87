"""Safetensors checkpoints of ResNet (timm, torchvision or Microsoft naming) and VGG-16 (torchvision)."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import safetensors

from ecaffe import files
from ecaffe.errors import EcaffeError
from ecaffe.graph.prototxt import NetFile
from ecaffe.models import vgg
from ecaffe.models.resnet import ResNet
from ecaffe.runtime.caffemodel import MAX_BYTES, Array, Weights
from ecaffe.runtime.pictures import IMAGENET_RGB

Tensors = dict[str, Array]
Naming = dict[str, list[str]]  # each Caffe layer's tensors, in the order of its blobs

_FLOATS = {"F16": "<f2", "F32": "<f4", "F64": "<f8"}
_SUPPORTED = "ecaffe imports ResNet (timm, torchvision or Microsoft naming) and VGG-16 (torchvision naming)."


class HubError(EcaffeError):
    """The model could not be fetched."""


def locate(source: str) -> Path:
    """A local file or folder, or the cached download of a Hugging Face model."""
    path = Path(source)
    if path.exists() or path.suffix == ".safetensors" or not re.fullmatch(r"[\w-][\w.-]*/[\w.-]+", source):
        return path / "model.safetensors" if path.is_dir() else path
    import huggingface_hub

    try:
        cached = huggingface_hub.try_to_load_from_cache(source, "model.safetensors")
        return Path(cached if isinstance(cached, str) else huggingface_hub.hf_hub_download(source, "model.safetensors"))
    except Exception as error:  # the hub's client raises its HTTP library's errors as well as its own
        raise HubError(
            f"{source}: cannot fetch it from Hugging Face ({type(error).__name__}). Check the name and the "
            "connection, or give a local .safetensors file."
        ) from None


def _read(path: Path) -> Tensors:
    try:
        stored = safetensors.deserialize(files.read_bytes(path, "a safetensors file", MAX_BYTES))
    except safetensors.SafetensorError:
        raise EcaffeError(f"{path}: cut off, or not a safetensors file. Download or convert it again.") from None
    tensors = {}
    for name, tensor in stored:
        if tensor["dtype"] == "BF16":  # the upper half of a float32
            values = (np.frombuffer(tensor["data"], "<u2").astype(np.uint32) << 16).view(np.float32)
        elif tensor["dtype"] in _FLOATS:
            values = np.frombuffer(tensor["data"], _FLOATS[tensor["dtype"]]).astype(np.float32, copy=False)
        else:
            continue  # BatchNorm's step counters
        tensors[name.removeprefix("module.")] = values.reshape(tensor["shape"])
    return tensors


def _resnet_units(resnet: ResNet, microsoft: bool) -> Iterator[tuple[str, str, str, str]]:
    """Each convolution's Caffe name and its BatchNorm's suffix, then the two modules in the checkpoint."""

    def pair(prefix: str) -> tuple[str, str]:
        return f"resnet.{prefix}.convolution", f"resnet.{prefix}.normalization"

    yield "conv1", "_conv1", *(pair("embedder.embedder") if microsoft else ("conv1", "bn1"))
    for stage, index, label in resnet.blocks():
        theirs, timm = f"encoder.stages.{stage}.layers.{index}", f"layer{stage + 1}.{index}"
        if resnet.has_projection(stage, index):
            modules = pair(f"{theirs}.shortcut") if microsoft else (f"{timm}.downsample.0", f"{timm}.downsample.1")
            yield f"res{label}_branch1", f"{label}_branch1", *modules
        for i, letter in enumerate("abc"[: 2 + resnet.bottleneck]):
            modules = pair(f"{theirs}.layer.{i}") if microsoft else (f"{timm}.conv{i + 1}", f"{timm}.bn{i + 1}")
            yield f"res{label}_branch2{letter}", f"{label}_branch2{letter}", *modules


def _resnet(tensors: Tensors, microsoft: bool) -> tuple[NetFile, Naming]:
    pattern = r"resnet\.encoder\.stages\.(\d)\.layers\.(\d+)\." if microsoft else r"layer(\d)\.(\d+)\."
    blocks = {match.groups() for name in tensors if (match := re.match(pattern, name))}
    stages = sorted(stage for stage, _ in blocks)
    head = "classifier.1" if microsoft else "fc"
    stem = tensors["resnet.embedder.embedder.convolution.weight" if microsoft else "conv1.weight"]
    resnet = ResNet(
        tuple(stages.count(stage) for stage in dict.fromkeys(stages)),
        bottleneck=any(".conv3." in name or ".layer.2." in name for name in tensors),
        classes=len(tensors[f"{head}.weight"]),
        width=len(stem),
    )
    naming = {"fc1000": [f"{head}.weight", f"{head}.bias"]}
    for name, suffix, conv, norm in _resnet_units(resnet, microsoft):
        naming[name] = [f"{conv}.weight"]
        naming[f"bn{suffix}"] = [f"{norm}.running_mean", f"{norm}.running_var"]
        naming[f"scale{suffix}"] = [f"{norm}.weight", f"{norm}.bias"]
    return resnet.net(), naming


def _vgg(tensors: Tensors) -> tuple[NetFile, Naming]:
    modules: dict[str, str] = {}
    position = 0
    for stage, depth in enumerate(vgg.DEPTHS, 1):
        modules |= {f"conv{stage}_{index + 1}": f"features.{position + 2 * index}" for index in range(depth)}
        position += 2 * depth + 1  # a ReLU after each, and the pooling
    modules |= {"fc6": "classifier.0", "fc7": "classifier.3", "fc8": "classifier.6"}
    *widths, classes = (
        len(tensors[f"{modules[name]}.weight"]) for name in (*(f"conv{i}_1" for i in range(1, 6)), "fc6", "fc8")
    )
    naming = {name: [f"{module}.weight", f"{module}.bias"] for name, module in modules.items()}
    return vgg.classifier(classes, widths, round_down=True), naming


def load(source: str) -> tuple[NetFile, Weights]:
    tensors = _read(locate(source))
    try:
        if "features.0.weight" in tensors:
            net, naming = _vgg(tensors)
        else:
            net, naming = _resnet(tensors, microsoft=any(name.startswith("resnet.") for name in tensors))
        layers = {layer: [tensors.pop(name) for name in names] for layer, names in naming.items()}
    except (KeyError, TypeError) as error:
        raise EcaffeError(f"{source}: a tensor is missing or malformed: {error}. {_SUPPORTED}") from None
    if tensors:
        raise EcaffeError(f"{source}: no layer takes the tensor '{min(tensors)}'. {_SUPPORTED}")
    for name, arrays in layers.items():
        if name.startswith("bn"):
            arrays.append(np.ones(1, np.float32))  # Caffe divides its statistics by this
    net.records["preprocessing"] = IMAGENET_RGB.record()
    return net, Weights(layers, source)
