"""Localization on CUB-200-2011 with VGG-16 and its dense form."""

from typing import Any

from ecaffe.comparison import boxes, report
from ecaffe.datasets.cub import open_boxes
from ecaffe.engines.caffe.localizer import Localizer
from ecaffe.errors import EcaffeError
from ecaffe.experiments.experiment import TYPICAL_PICTURE, Experiment
from ecaffe.geometry import size_text
from ecaffe.graph import prototxt
from ecaffe.runtime import caffemodel

PAPER = {"baseline": "76.09", "dense": "79.06"}
TEST_PICTURES = 5794
PAPER_SIZE = (224, 224)  # it gives pool5 as 7x7


def run(given: Experiment) -> str:
    stated: Any = given.options.get("size")
    if stated and given.options.get("own_size"):
        raise EcaffeError("Give --size or --own-size; not both.")
    size = None if given.options.get("own_size") else stated or PAPER_SIZE
    given.forecast(dict.fromkeys(PAPER, TEST_PICTURES), size or TYPICAL_PICTURE, memory=3, disk=3)
    data = boxes.Boxes("CUB-200-2011", open_boxes(given.data or given.unpacked("cub", "--data"), given.progress))
    weights, largest = caffemodel.read(given.vgg16()), given.options.get("component") != "all"
    nets = {name: Localizer(prototxt.read(given.file(name, "deploy")), weights, size, largest) for name in PAPER}
    tables = boxes.compare(nets, data, given.out, given.progress).tables()
    tables["Nets"] = report.with_column(tables["Nets"], "the paper's accuracy", PAPER)
    seen = size_text(size) if size else "their own sizes"
    note = f"{len(data.val):,} test pictures at {seen}; the paper has {TEST_PICTURES:,} at {size_text(PAPER_SIZE)}."
    return report.markdown_page("Localization on CUB-200-2011", [note], tables)
