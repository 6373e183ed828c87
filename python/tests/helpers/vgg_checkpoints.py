"""A narrow VGG-16 as timm saves it, and the paper's nets at its widths."""

import functools
import json
from pathlib import Path

import numpy as np
import safetensors.numpy

from ecaffe import files
from ecaffe.caffe.nets import vgg
from ecaffe.paper import prototxts as paper

WIDTHS = (6, 6, 6, 6, 6, 12)
MEAN, STD = (0.6, 0.4, 0.3), (0.2, 0.25, 0.3)  # far from both Caffe's and ImageNet's


@functools.cache
def _prototxts():
    return paper.prototxts(WIDTHS)


def save_prototxts():
    for name, text in _prototxts().items():
        files.write(Path("prototxt", name), text)


def tensors():
    rng, found = np.random.default_rng(0), {}

    def add(name, *shape):
        found[f"{name}.weight"] = rng.standard_normal(shape, np.float32) * np.float32(np.sqrt(2 / np.prod(shape[1:])))
        found[f"{name}.bias"] = np.full(shape[0], 0.1, np.float32)

    inputs, position = 3, 0
    for depth, width in zip(vgg.DEPTHS, WIDTHS):
        for index in range(depth):
            add(f"features.{position + 2 * index}", width, inputs, 3, 3)
            inputs = width
        position += 2 * depth + 1
    add("pre_logits.fc1", WIDTHS[-1], inputs, 7, 7)
    add("pre_logits.fc2", WIDTHS[-1], WIDTHS[-1], 1, 1)
    add("head.fc", 5, WIDTHS[-1])
    return found


def save_folder(folder="vgg", stored=None):
    config = {"architecture": "vgg16", "num_classes": 5, "pretrained_cfg": {"mean": MEAN, "std": STD}}
    files.write(Path(folder, "config.json"), json.dumps(config))
    safetensors.numpy.save_file(stored or tensors(), Path(folder, "model.safetensors"))
    return Path(folder)
