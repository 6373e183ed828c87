"""What a segmenter from a few labels costs: the time to train and to predict, and the memory for a large image.

The set has images/ and masks/, with train/ and val/ in both.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch
import transformers

import ecaffe
from ecaffe import images
from ecaffe.benchmark.timing import in_own_process, resident_bytes, timed

BACKBONE = "facebook/dinov2-small"
_PATCH = 14
_LARGE = (3000, 4000)
_CLASSES = 150


def training_seconds(data: Path, run: Path) -> float:
    """Of the whole command, with its imports."""
    words = ["train", "segment", "--data", str(data), "--backbone", BACKBONE, "--freeze", "--out", str(run)]
    return timed(lambda: subprocess.run([sys.executable, "-m", "ecaffe", *words], check=True, capture_output=True))


@torch.no_grad()
def prediction_over_backbone(run: Path, image: images.ImageArray) -> float:
    """Return a prediction's time over that of the backbone's four passes, as transformers runs them."""
    model = ecaffe.load(run)
    backbone = transformers.AutoModel.from_pretrained(BACKBONE)
    size = [-(-side // _PATCH) * _PATCH for side in image.shape[:2]]
    batch = torch.randn(4, 3, *size)
    ratios = [timed(lambda: model.predict(image)) / timed(lambda: backbone(batch)) for _ in range(8)]
    return statistics.median(ratios[1:])


def _peak_of(verb: str, *arguments: object, **options: object) -> int:
    getattr(ecaffe, verb)(*arguments, **options)
    return resident_bytes()


def large_image_bytes(folder: Path) -> tuple[int, int]:
    """Return the peaks of training and of predicting, on one image of coloured boxes."""
    rng = np.random.default_rng(0)
    boxes = np.arange(_CLASSES, dtype=np.uint8).reshape(10, 15)
    labels = boxes[np.arange(_LARGE[0]) * 10 // _LARGE[0]][:, np.arange(_LARGE[1]) * 15 // _LARGE[1]]
    images.write(folder / "set/images/a.png", rng.integers(0, 256, (_CLASSES, 3), np.uint8)[labels])
    images.write(folder / "set/masks/a.png", labels)
    options = {"backbone": BACKBONE, "freeze": True, "classes": _CLASSES}
    train = partial(_peak_of, "train", "segment", folder / "set", folder / "run", **options)
    predict = partial(_peak_of, "predict", "segment", folder / "run", folder / "set/images", folder / "out")
    return in_own_process(train), in_own_process(predict)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    with tempfile.TemporaryDirectory() as scratch:
        run = Path(scratch, "few")
        print(f"training: {training_seconds(data, run):.0f} s", flush=True)
        image = images.read(min((data / "images/val").iterdir()))
        print(f"a prediction: {prediction_over_backbone(run, image):.2f} times the backbone's passes", flush=True)
        training, predicting = large_image_bytes(Path(scratch))
        print(f"a large image: {training / 1e9:.1f} GB to train, {predicting / 1e9:.1f} GB to predict")


if __name__ == "__main__":
    main()
