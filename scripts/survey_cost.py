"""Measure the time and memory that checking a data set takes, at 2,000 and 20,000 pictures."""

import os
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

from ecaffe.benchmark.timing import in_own_process, resident_bytes
from ecaffe.datasets import shapes
from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.runtime import pictures


def peak_of_checking(folder: str) -> int:
    started = time.perf_counter()
    open_segmentations(folder)
    print(f"{time.perf_counter() - started:.1f} s", end=", ", flush=True)
    return resident_bytes()


if __name__ == "__main__":
    for count in (2_000, 20_000):
        with tempfile.TemporaryDirectory() as folder:
            for kind, image in zip(("images", "masks"), shapes.draw(np.random.default_rng(0), 128)):
                pictures.write(first := Path(folder, kind, "0.png"), image)
                for index in range(1, count):
                    os.link(first, first.with_stem(str(index)))
            print(f"{count:,} pictures of 128x128", end=": ", flush=True)
            print(f"{in_own_process(partial(peak_of_checking, folder)) / 1e6:.0f} MB at the peak")
