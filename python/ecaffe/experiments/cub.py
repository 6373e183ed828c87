"""Localization on CUB-200-2011 with VGG-16 and its dense form."""

from typing import Any

from ecaffe.comparison import boxes, report
from ecaffe.datasets.cub import open_boxes
from ecaffe.experiments.experiment import TYPICAL_PICTURE, Experiment
from ecaffe.graph import prototxt
from ecaffe.runtime import caffemodel
from ecaffe.tasks.localization import Localizer

PAPER = {"baseline": "76.09", "dense": "79.06"}
TEST_PICTURES = 5794


def run(given: Experiment) -> str:
    size: Any = given.options.get("size")
    given.forecast(dict.fromkeys(PAPER, TEST_PICTURES), size or TYPICAL_PICTURE, memory=3, disk=3)
    data = boxes.Boxes("CUB-200-2011", open_boxes(given.data or given.unpacked("cub", "--data"), given.progress))
    weights, largest = caffemodel.read(given.vgg16()), given.options.get("component") != "all"
    nets = {name: Localizer(prototxt.read(given.file(name, "deploy")), weights, size, largest) for name in PAPER}
    tables = boxes.compare(nets, data, given.out, given.progress).tables()
    tables["Nets"] = report.with_column(tables["Nets"], "the paper's accuracy", PAPER)
    note = (
        f"{len(data.val):,} test pictures; the paper has {TEST_PICTURES:,}. It does not say at what size; see --size."
    )
    return report.markdown_page("Localization on CUB-200-2011", [note], tables)
