"""Measure how the time of reading and checking a data set grows, in every layout.

python scripts/survey_cost.py [IMAGES]
"""

import json
import runpy
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ecaffe.datasets.segmentation import open_segmentations

sets = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "python/tests/helpers/data_sets.py")))


def with_more_objects(writer: Callable[[Any], None]) -> Callable[[Any], None]:
    """Five images, whose annotations are repeated as often as there would be images."""

    def write(described: Any) -> None:
        times = described.count
        described.count = 5
        writer(described)
        for path in described.root.rglob("*.json"):
            content = json.loads(path.read_text())
            content["shapes" if "shapes" in content else "annotations"] *= times
            path.write_text(json.dumps(content))
        for path in described.root.glob("*/labels/*.txt"):
            path.write_text(path.read_text() * times)

    write.__name__ = f"{writer.__name__}, annotations"
    return write


def seconds(writer: Callable[[Any], None], count: int) -> float:
    """Of the processor, in all threads."""
    with tempfile.TemporaryDirectory() as folder:
        writer(sets.Described(Path(folder), count=count))
        started = time.process_time()
        open_segmentations(folder)
        return time.process_time() - started


if __name__ == "__main__":
    few = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    for writer in [*sets.WRITERS, *map(with_more_objects, (sets.coco, sets.labelme, sets.yolo))]:
        seconds(writer, 5)  # loads the libraries
        small = seconds(writer, few)
        large = seconds(writer, 10 * few)
        print(
            f"{writer.__name__:22}{few:,}: {small:.2f} s, {10 * few:,}: {large:.2f} s, {large / small:.1f} times",
            flush=True,
        )
