"""ResNet (timm, torchvision or Microsoft naming) and VGG-16 (timm or torchvision), known by their tensors alone."""

import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from ecaffe import files
from ecaffe.arrays import Array
from ecaffe.caffe.convert.state_dicts import StateDict
from ecaffe.caffe.graph.prototxt import NetFile
from ecaffe.caffe.nets import vgg
from ecaffe.caffe.nets.resnet import ResNet
from ecaffe.caffe.runtime.caffemodel import Weights
from ecaffe.caffe.runtime.weights import batch_norm_statistics
from ecaffe.errors import EcaffeError, listing
from ecaffe.images.preprocessing import IMAGENET_RGB

Tensors = dict[str, Array]
Naming = dict[str, list[str]]  # each Caffe layer's tensors, in the order of its blobs

_SUPPORTED = (
    "ecaffe imports ResNet (timm, torchvision or Microsoft naming) and VGG-16 (timm or torchvision naming) by their "
    "tensors. For any other model, put timm's config.json beside the file, or export it to ONNX."
)
_VGG_HEADS = {
    "vgg": {"fc6": "classifier.0", "fc7": "classifier.3", "fc8": "classifier.6"},  # torchvision's
    "timm-vgg": {"fc6": "pre_logits.fc1", "fc7": "pre_logits.fc2", "fc8": "head.fc"},
}
_KEEPING_NAMES = "To keep them, export from PyTorch with optimize=False, or with do_constant_folding=False."


def _resnet_units(resnet: ResNet, microsoft: bool) -> Iterator[tuple[str, str, str, str]]:
    """Each convolution's Caffe name and its BatchNorm's suffix, then the two modules in the checkpoint."""

    def pair(prefix: str) -> tuple[str, str]:
        return f"resnet.{prefix}.convolution", f"resnet.{prefix}.normalization"

    yield "conv1", "_conv1", *(pair("embedder.embedder") if microsoft else ("conv1", "bn1"))
    for stage, index, label in resnet.blocks():
        theirs = f"encoder.stages.{stage}.layers.{index}"
        timm = f"layer{stage + 1}.{index}"
        if resnet.has_projection(stage, index):
            modules = pair(f"{theirs}.shortcut") if microsoft else (f"{timm}.downsample.0", f"{timm}.downsample.1")
            yield f"res{label}_branch1", f"{label}_branch1", *modules
        for i, letter in enumerate("abc"[: 2 + resnet.bottleneck]):
            modules = pair(f"{theirs}.layer.{i}") if microsoft else (f"{timm}.conv{i + 1}", f"{timm}.bn{i + 1}")
            yield f"res{label}_branch2{letter}", f"{label}_branch2{letter}", *modules


def _naming(record: dict[str, Any]) -> Naming:
    """`record` is what an imported net keeps of its checkpoint."""
    if record["naming"] == "listed":
        return {layer: list(map(str, names)) for layer, names in record["tensors"].items()}
    if record["naming"] in _VGG_HEADS:
        modules = dict(_VGG_HEADS[record["naming"]])
        position = 0
        for stage, depth in enumerate(vgg.DEPTHS, 1):
            modules |= {f"conv{stage}_{index + 1}": f"features.{position + 2 * index}" for index in range(depth)}
            position += 2 * depth + 1  # a ReLU after each, and the pooling
        return {name: [f"{module}.weight", f"{module}.bias"] for name, module in modules.items()}
    microsoft = record["naming"] == "microsoft"
    naming = {"fc1000": [f"{'classifier.1' if microsoft else 'fc'}.{kind}" for kind in ("weight", "bias")]}
    for name, suffix, conv, norm in _resnet_units(ResNet(tuple(record["depths"]), record["bottleneck"]), microsoft):
        naming[name] = [f"{conv}.weight"]
        naming[f"bn{suffix}"] = [f"{norm}.running_mean", f"{norm}.running_var"]
        naming[f"scale{suffix}"] = [f"{norm}.weight", f"{norm}.bias"]
    return naming


def counter_names(naming: Naming) -> list[str]:
    return [
        names[0].replace("running_mean", "num_batches_tracked")
        for names in naming.values()
        if "running" in "".join(names[:1])
    ]


def listed_record(weight_names: Naming, weights: Mapping[str, list[Array]], state: StateDict) -> dict[str, Any]:
    """Where each layer's weights go back to. One that the model computes from its tensors has no place."""
    naming: dict[str, list[str]] = {}
    shapes = {}
    for layer, names in weight_names.items():
        naming[layer] = []
        for name, array in zip(names, weights[layer]):
            stored = state.tensors.get(name)
            is_same = stored is not None and np.array_equal(stored.ravel(), array.ravel(), equal_nan=True)
            naming[layer].append(name if is_same else "")
            # A dense net keeps a matrix as filters, and the classifier may get other classes.
            if stored is not None and is_same and (stored.ndim == 2 or stored.shape != array.shape):
                shapes[name] = [-1, *stored.shape[1:]] if stored.shape[:1] == array.shape[:1] else list(stored.shape)
    steps = [state.counters.get(name, 0) for name in counter_names(naming) if state.counters]
    return {
        "naming": "listed",
        "prefix": state.prefix,
        "steps": steps[:1] if len(set(steps)) == 1 else steps,
        "classifier": next(reversed(naming), None),
        "tensors": naming,
        "shapes": shapes,
        "unplaced": sorted(state.tensors.keys() - {name for names in naming.values() for name in names}),
    }


def _describe(tensors: Tensors) -> dict[str, Any]:
    if {"features.0.weight", "pre_logits.fc1.weight", "pre_logits.fc2.weight"} <= tensors.keys():
        # timm keeps fc6 and fc7 as filters, and the classifier may get other classes.
        matrices = ("pre_logits.fc1.weight", "pre_logits.fc2.weight", "head.fc.weight")
        shapes = {name: [-1, *tensors[name].shape[1:]] for name in matrices if name in tensors}
        return {"naming": "timm-vgg", "shapes": shapes}
    if "features.0.weight" in tensors:
        return {"naming": "vgg"}
    microsoft = any(name.startswith("resnet.") for name in tensors)
    pattern = r"resnet\.encoder\.stages\.(\d)\.layers\.(\d+)\." if microsoft else r"layer(\d)\.(\d+)\."
    blocks = {match.groups() for name in tensors if (match := re.match(pattern, name))}
    stages = sorted(stage for stage, _ in blocks)
    return {
        "naming": "microsoft" if microsoft else "timm",
        "depths": [stages.count(stage) for stage in dict.fromkeys(stages)],
        "bottleneck": any(".conv3." in name or ".layer.2." in name for name in tensors),
    }


def _net(record: dict[str, Any], layers: dict[str, list[Array]]) -> NetFile:
    if record["naming"] in _VGG_HEADS:
        *widths, classes = (len(layers[name][0]) for name in (*(f"conv{i}_1" for i in range(1, 6)), "fc6", "fc8"))
        return vgg.classifier(classes, widths, round_down=True)
    classes, width = (len(layers[name][0]) for name in ("fc1000", "conv1"))
    return ResNet(tuple(record["depths"]), bottleneck=record["bottleneck"], classes=classes, width=width).net()


def load(state: StateDict, source: str) -> tuple[NetFile, Weights]:
    tensors = dict(state.tensors)
    counters = state.counters
    prefix = state.prefix
    record = _describe(tensors)
    try:
        naming = _naming(record)
        layers = {layer: [tensors.pop(name) for name in names] for layer, names in naming.items()}
        net = _net(record, layers)
    except (KeyError, TypeError) as error:
        raise EcaffeError(f"{source}: a tensor is missing or malformed: {error}. {_SUPPORTED}") from None
    if tensors:
        raise EcaffeError(f"{source}: no layer takes the tensor '{min(tensors)}'. {_SUPPORTED}")
    for layer in net.layers:
        if layer.proto.type == "BatchNorm":
            layers[layer.name].append(np.ones(1, np.float32))  # Caffe divides its statistics by this
    steps = [counters.get(name, 0) for name in counter_names(naming) if counters]
    record |= {"prefix": prefix, "steps": steps[:1] if len(set(steps)) == 1 else steps}
    net.records |= {"preprocessing": IMAGENET_RGB.record(), "checkpoint": record}
    return net, Weights(layers, source)


def save(net: NetFile, layers: dict[str, list[Array]], out: files.AnyPath) -> list[str]:
    """Write the weights of an imported net, or of one made from it, under the checkpoint's names; return notes."""
    try:
        record = net.records["checkpoint"]
        if sum(record.get("depths", ())) > len(net.layers):
            raise ValueError
        naming = _naming(record)
        prefix = str(record["prefix"])
        shapes = {str(name): list(map(int, shape)) for name, shape in record.get("shapes", {}).items()}
        steps = (np.array(count, np.int64) for count in itertools.cycle(record["steps"]))
        tensors: dict[str, Any] = dict(zip(counter_names(naming), steps))
    except (KeyError, TypeError, ValueError, OverflowError, AttributeError):
        raise EcaffeError(
            f"{net.source}: it has no '# ecaffe checkpoint' comment, so its weights have no names of PyTorch's. "
            "If it was imported, import it again; or export to .onnx."
        ) from None
    nameless = [layer for layer, names in naming.items() if layer in layers and not any(names)]
    if record.get("from") == "onnx" and len(nameless) == len(naming):
        raise EcaffeError(f"{net.source}: its ONNX file kept none of PyTorch's names for its weights. {_KEEPING_NAMES}")
    kinds = {layer.name: layer.proto.type for layer in net.layers}
    if "classify" in net.records:  # its scores are the classifier's last layer, for the new classes
        last = record.get("classifier") or ("fc8" if "fc8" in naming else "fc1000")
        naming["scores"] = naming.pop(last, [])
    for layer in naming.keys() & layers.keys():
        arrays = batch_norm_statistics(layers[layer]) if kinds[layer] == "BatchNorm" else layers[layer]
        for name, array in zip(naming[layer], arrays):
            linear = "shapes" not in record and name.startswith(("fc.", "classifier.")) and array.ndim > 1
            shape = [len(array), -1] if linear else shapes.get(name, array.shape)
            tensors[name] = np.ascontiguousarray(array.reshape(shape))
    tensors.pop("", None)
    files.write(out, safetensors.numpy.save({prefix + name: x for name, x in tensors.items()}, {"format": "pt"}))
    notes = []
    if absent := [name for layer in naming if layer not in layers for name in naming[layer] if name] + record.get(
        "unplaced", []
    ):
        notes.append(f"The net has no {listing(absent)}: load the file with strict=False.")
    if nameless and record.get("from") == "onnx":
        notes.append(
            f"The ONNX file kept no names for these layers, which are left out: {listing(nameless)}. {_KEEPING_NAMES}"
        )
    if added := [layer for layer in layers if layer not in naming]:
        notes.append(f"The checkpoint has no place for these layers, which are left out: {listing(added)}.")
    return notes
