"""The paper's nets with a few channels, and data in the folders of VOC and SBD."""

import re
from pathlib import Path

import numpy as np
import scipy.io

from ecaffe import files, images
from ecaffe.caffe.runtime import caffemodel
from ecaffe.datasets import shapes
from ecaffe.paper import prototxts as paper
from nets import seed

WIDTHS = (2, 2, 2, 2, 2, 4)
OLD_NAMES = {
    "score_fr": "score-fr", "upscore2": "score2", "score_pool4": "score-pool4", "upscore_pool4": "score4",
    "score_pool3": "score-pool3", "upscore": "upsample", "upscore16": "upsample", "upscore8": "upsample",
}  # fmt: skip


def voc_and_sbd(year):
    voc, sbd = Path(f"tree/voc/VOCdevkit/VOC{year}"), Path("tree/sbd/benchmark_RELEASE/dataset")
    shapes.generate(voc, train=2, val=3, side=40)
    files.write(voc / "ImageSets/Segmentation/test.txt", "val_002\n")
    (sbd / "cls").mkdir(parents=True)
    for split, names in (("train", ["extra", "val_000"]), ("val", ["val_001"])):
        files.write(sbd / f"{split}.txt", "\n".join(names))
        for name in names:
            image, labels = shapes.draw(np.random.default_rng(0), 36)
            images.write(sbd / f"img/{name}.jpg", image)
            scipy.io.savemat(sbd / f"cls/{name}.mat", {"GTcls": {"Segmentation": labels}})


def fcn_weights(narrow, stride, old):
    layers = caffemodel.read(seed(narrow / f"fcn-{stride}s/deploy.prototxt", size=(40, 40))).layers
    layers["conv1_1"][0] = layers["conv1_1"][0] / 64
    if old and "upscore2" in layers:
        layers["upscore2"].append(np.zeros(21, np.float32))
    caffemodel.write("w", ((OLD_NAMES.get(name, name) if old else name, arrays) for name, arrays in layers.items()))
    return Path("w").read_bytes()


def write_prototxts():
    for name, text in paper.prototxts(WIDTHS).items():
        files.write(Path("prototxt", name), re.sub("base_lr: .*", "base_lr: 1e-8", text))
    return Path("prototxt/voc")
