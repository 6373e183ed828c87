"""Write python/tests/stored/VERSION/: files as this release's users store them.

Run it once for each release. Earlier folders are never changed; test_release.py opens them all.
"""

import json
import os
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
import transformers

import ecaffe
import ecaffe.torch
from ecaffe import files, images
from ecaffe.caffe.graph import graph
from ecaffe.caffe.nets.builder import Builder
from ecaffe.caffe.runtime import caffemodel, network, seeding
from ecaffe.geometry import Window
from ecaffe.torch.training import pixel_samples

STORED = Path(__file__).resolve().parents[1] / "python/tests/stored"
IMAGE = (np.arange(40 * 44 * 3).reshape(40, 44, 3) * 7 % 251).astype(np.uint8)
TASKS: dict[str, dict[str, Any]] = {"segment": {"output_stride": 2}, "classify": {}, "age": {"aligned": True}}
RECIPE: dict[str, Any] = {"steps": 2, "batch": 2, "crop": 16, "rate": 0.01}
TORCH_RUNS: dict[str, dict[str, Any]] = {"torch": {"crop": 16, "output_stride": 4}, "frozen": {"freeze": True}}
TORCH_RECIPE: dict[str, Any] = {"backbone": "vit", "engine": "torch", "steps": 2, "batch": 2, "rate": 0.01}


def write_data(folder: Path) -> None:
    """One small set, in the layouts of all three tasks."""
    for split, count in (("train", 4), ("val", 2)):
        for index in range(count):
            image = np.roll(IMAGE, 5 * index, 1) // np.uint8(index + 1)
            for place in (f"segment/images/{split}", f"classify/{split}/{'ab'[index % 2]}", f"age/{split}"):
                images.write(folder / place / f"{index}.png", image)
            images.write(folder / f"segment/masks/{split}/{index}.png", (image[..., 0] > 50).astype(np.uint8))
        files.write(folder / f"age/{split}.csv", "".join(f"{index}.png;{20 + 10 * index}\n" for index in range(count)))


def outputs(net: str, weights: str) -> list[float]:
    values = next(iter(ecaffe.forward(net, weights, IMAGE).values())).ravel()
    return list(map(float, values[:: len(values) // 16 + 1]))


def probabilities(run: str) -> list[float]:
    values = np.array(ecaffe.predict("segment", run, [IMAGE], probabilities=True).rows[0]["probabilities"]).ravel()
    return list(map(float, values[:: len(values) // 16 + 1]))


def _store_torch_runs(data: Path) -> dict[str, list[float]]:
    torch.manual_seed(0)
    shape = {"hidden_size": 4, "num_hidden_layers": 1, "num_attention_heads": 1, "patch_size": 8, "image_size": 16}
    transformers.Dinov2Model(transformers.Dinov2Config(**shape)).save_pretrained("vit")
    with mock.patch.object(pixel_samples, "MOST_PIXELS", 200):  # or the features would take megabytes
        for name, options in TORCH_RUNS.items():
            ecaffe.train("segment", data / "segment", name, **TORCH_RECIPE, **options)
    return {name: probabilities(name) for name in TORCH_RUNS}


def _store(data: Path) -> None:
    net = Builder.start("tiny", (16, 16))
    net.net.records["preprocessing"] = images.IMAGENET_RGB.record()
    for index in (1, 2):
        net.conv(f"conv{index}", 4, Window(3, pad=1))
        net.in_place(f"relu{index}", "ReLU")
        net.pool(f"pool{index}", 2, 2)
    net.add("mean", "Pooling", pooling_param={"pool": "AVE", "global_pooling": True})
    net.inner_product("fc", 3)
    files.write("deploy.prototxt", net.net.text())
    caffemodel.write(
        "weights.caffemodel", seeding.seeded_weights(network.predicting(graph.resolve(net.net).nodes)).layers.items()
    )
    ecaffe.densify(
        "deploy.prototxt",
        "dense.prototxt",
        output_stride=1,
        weights="weights.caffemodel",
        weights_out="dense.caffemodel",
    )
    expected = {"dense": outputs("dense.prototxt", "dense.caffemodel")}
    for task, options in TASKS.items():
        ecaffe.train(
            task, data / task, task, backbone="deploy.prototxt", weights="weights.caffemodel", **RECIPE, **options
        )
        expected[task] = outputs(f"{task}/deploy.prototxt", f"{task}/weights.caffemodel")
        for train in Path(task).rglob("train.prototxt"):
            files.write(train, train.read_text().replace(os.path.relpath(data, task), "data"))
    expected |= _store_torch_runs(data)
    for image in Path().rglob("*.png"):  # they are large, and no command reads them
        image.unlink()
    files.write("expected.json", json.dumps(expected) + "\n")


if __name__ == "__main__":
    if (release := STORED / version("ecaffe")).exists():
        sys.exit(f"error: {release} is there already, and must stay as it is. Raise the version first.")
    release.mkdir(parents=True)
    os.chdir(release)
    with tempfile.TemporaryDirectory() as scratch:
        write_data(Path(scratch))
        _store(Path(scratch))
