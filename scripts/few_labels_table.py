"""The manual's table of segmenters from a few labels: mean IoU on each set's val images, over several seeds.

Each set has images/ and masks/, with train/ and val/ in both.
"""

import argparse
import hashlib
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import segmentation_models_pytorch as smp
import skimage.feature
import timm
import torch
from sklearn.ensemble import RandomForestClassifier

import ecaffe
from ecaffe import images
from ecaffe.datasets.labelled_pixels import VOID, Segmentations
from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.tasks.sampling import Sampler, Sampling
from ecaffe.tasks.segment.task import Segment
from ecaffe.torch.pixel_features.module import Features
from ecaffe.torch.training import pixel_classifier

BACKBONE = "facebook/dinov2-small"
_SCRIBBLED = 0.01  # of the pixels
_LONGEST_STROKE = 60


@contextmanager
def _each_pass_once() -> Iterator[None]:
    """All rows and seeds have the same frozen backbone."""
    cells = Features.cells
    known: dict[object, torch.Tensor] = {}

    def remembered(self: Features, batch: torch.Tensor) -> torch.Tensor:
        key = self.density, batch.shape, hashlib.sha256(batch.numpy().tobytes()).digest()
        if key not in known:
            known[key] = cells(self, batch)
        return known[key]

    with mock.patch.object(Features, "cells", remembered):
        yield


def _score(predict: Callable[[Any], Any], data: Segmentations) -> float:
    return Segment().score(predict, data, lambda *_: None)[0].score


def frozen(folder: Path, seed: int, labelled: Path | None = None) -> float:
    with tempfile.TemporaryDirectory() as run:
        ecaffe.train("segment", labelled or folder, run, backbone=BACKBONE, freeze=True, seed=seed)
        return ecaffe.evaluate("segment", run, folder).score


def without_dense_features(folder: Path, seed: int) -> float:
    plain = pixel_classifier.CANDIDATES[0]
    with mock.patch.multiple(pixel_classifier, CANDIDATES=[plain], USUAL=plain):
        return frozen(folder, seed)


def scribbled(labels: Any, rng: np.random.Generator) -> Any:
    """Straight strokes, a pixel wide, that end at their class's edge. Each class gets them by the root of its area."""
    strokes = np.full(labels.shape, 255, np.uint8)
    areas = np.bincount(labels[labels != VOID])
    for label, share in enumerate(np.sqrt(areas) / np.sqrt(areas).sum()):
        inside = np.argwhere(labels == label)
        left = min(int(share * _SCRIBBLED * labels.size), len(inside) // 2)
        while left > 0:
            angle = rng.uniform(0, 2 * np.pi)
            steps = np.outer(np.arange(min(_LONGEST_STROKE, left)), [np.sin(angle), np.cos(angle)])
            line = (inside[rng.integers(len(inside))] + steps).round().astype(int).clip(0, np.subtract(labels.shape, 1))
            kept = line[np.cumprod(labels[tuple(line.T)] == label) > 0]
            strokes[tuple(kept.T)] = label
            left -= len(kept)
    return strokes


def scribbles(folder: Path, seed: int) -> float:
    data = open_segmentations(folder)
    rng = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as place:
        copy = Path(shutil.copytree(folder, Path(place, "set"), copy_function=shutil.copyfile))
        for pair in data.train:
            images.write(copy / pair[1].relative_to(folder), scribbled(data.load(pair)[1], rng))
        return frozen(folder, seed, labelled=copy)


def random_forest(folder: Path, seed: int) -> float:
    """As in ilastik: 50 trees on a filter bank, from 4,000 pixels of each image."""

    def filtered(image: Any) -> Any:
        responses = skimage.feature.multiscale_basic_features(image, sigma_min=0.5, sigma_max=8, channel_axis=-1)
        return responses.reshape(-1, responses.shape[2])

    data = open_segmentations(folder)
    rng = np.random.default_rng(seed)
    parts = []
    for image, labels in map(data.load, data.train):
        chosen = rng.choice(np.flatnonzero(labels != VOID), 4000)
        parts.append((filtered(image)[chosen], labels.ravel()[chosen]))
    forest = RandomForestClassifier(50, max_depth=12, random_state=seed).fit(*map(np.concatenate, zip(*parts)))
    return _score(lambda image: forest.predict(filtered(image)).reshape(image.shape[:2]), data)


def u_net(folder: Path, seed: int, colour: float = 0) -> float:
    """smp's, on ImageNet's ResNet-18: 200 steps of Adam, each on four flipped crops of 128 pixels."""
    data = open_segmentations(folder)
    torch.manual_seed(seed)
    net = smp.Unet("resnet18", encoder_weights=None, classes=len(data.classes))
    net.encoder.load_state_dict(timm.create_model("resnet18.a1_in1k", pretrained=True).state_dict())
    net.to(memory_format=torch.channels_last)
    sampling = Sampling(
        str(folder), batch=4, crop=128, flip=True, colour=colour, seed=seed, preprocessing=images.IMAGENET_RGB.record()
    )
    sampler = Sampler(data, sampling, Segment().sample)
    optimizer = torch.optim.Adam(net.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-3, 200)
    for step in range(200):
        crops, labels = map(torch.from_numpy, sampler(step))
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(net(crops), labels[:, 0].long(), ignore_index=255).backward()
        optimizer.step()
        schedule.step()
    net.eval().requires_grad_(False)
    return _score(lambda image: net(torch.from_numpy(images.IMAGENET_RGB(image)))[0].argmax(0).numpy(), data)


def u_net_with_jitter(folder: Path, seed: int) -> float:
    """With random brightness, contrast and colour, for images that differ in those."""
    return u_net(folder, seed, colour=0.3)


ROWS = {
    row.__name__: row for row in (random_forest, u_net, u_net_with_jitter, without_dense_features, frozen, scribbles)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    args = parser.parse_args()
    print(f"| | {' | '.join(folder.name for folder in args.sets)} | mean | each seed's mean |")
    print(f"|---|{'---:|' * (len(args.sets) + 2)}")
    with _each_pass_once():
        for name in args.rows:
            scores = np.array([[ROWS[name](folder, seed) for folder in args.sets] for seed in range(args.seeds)])
            cells = " | ".join(f"{score:.1f}" for score in (*scores.mean(0), scores.mean()))
            print(f"| {name} | {cells} | {', '.join(f'{score:.1f}' for score in scores.mean(1))} |", flush=True)


if __name__ == "__main__":
    main()
