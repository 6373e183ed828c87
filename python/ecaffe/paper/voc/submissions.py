"""The archives that VOC's test server takes."""

from collections.abc import Iterator
from pathlib import Path

from ecaffe import images
from ecaffe.datasets import masks, voc
from ecaffe.datasets.layouts import voc as voc_layout
from ecaffe.errors import EcaffeError
from ecaffe.paper.experiment import Experiment
from ecaffe.tasks.segment.segmenter import Segmenter


def find_test_set(given: Experiment, year: int) -> Path | None:
    stated = given.options.get("test_data")
    folder = stated or given.data
    root = voc.find_voc(folder, year, "test") if folder else None
    if stated and not root:
        raise EcaffeError(
            f"{stated}: it has no ImageSets/Segmentation/test.txt of VOC {year}. Give that year's unpacked test set."
        )
    pairs = voc_layout.pairs(root, voc_layout.ids(root, "test")) if root else []
    if absent := [image for image, _ in pairs if not image.is_file()]:
        raise EcaffeError(f"{root}: {len(absent)} test images are missing, such as {absent[0]}. Unpack them all.")
    return root


def write(given: Experiment, path: Path, year: int, root: Path, segmenter: Segmenter) -> None:
    names = voc_layout.ids(root, "test")

    def results() -> Iterator[tuple[str, masks.Labels]]:
        for done, name in enumerate(names, 1):
            yield name, segmenter(images.read(voc_layout.pair(root, name)[0]))
            given.progress(f"test set, {path.stem}", done, len(names))

    voc.write_submission(path, year, results())
