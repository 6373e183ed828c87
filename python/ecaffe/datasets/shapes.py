"""A small generated set in VOC's layout: textured shapes on textured ground."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from ecaffe import files, images
from ecaffe.datasets import masks

CLASSES = ("ground", "disc", "square", "triangle")


def draw(rng: np.random.Generator, side: int) -> tuple[images.ImageArray, masks.Labels]:
    """Each class has its own stripes and a colour that leans one way."""
    canvas = Image.new("L", (side, side))
    pen = ImageDraw.Draw(canvas)
    for label in rng.permutation([1, 2, 3]).tolist():
        x, y, radius = (rng.uniform([0.15, 0.15, 0.14], [0.85, 0.85, 0.28]) * side).tolist()
        pen.regular_polygon((x, y, radius), (48, 4, 3)[label - 1], rng.uniform(0, 360), fill=label)
    labels = np.asarray(canvas)
    rows, cols = np.mgrid[:side, :side]
    stripes = np.choose(labels, [0 * rows, np.sin(rows), np.sin(cols), np.sin(rows + cols)])
    colours = rng.uniform(60, 150, (4, 3)) + 70 * np.eye(4, 3, -1)
    image = colours[labels] + 30 * stripes[..., None] + rng.normal(0, 12, (side, side, 3))
    return image.clip(0, 255).astype(np.uint8), labels


def generate(root: Path, train: int, val: int, side: int) -> None:
    rng = np.random.default_rng(0)
    for split, count in (("train", train), ("val", val)):
        names = [f"{split}_{index:03}" for index in range(count)]
        for name in names:
            image, labels = draw(rng, side)
            images.write(root / "JPEGImages" / f"{name}.jpg", image)
            images.write(root / "SegmentationClass" / f"{name}.png", masks.to_image(labels))
        files.write(root / "ImageSets/Segmentation" / f"{split}.txt", "\n".join(names) + "\n")
    files.write(root / "classes.txt", "\n".join(CLASSES) + "\n")
