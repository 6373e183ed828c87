"""Localization on CUB-200-2011 with VGG-16 and its dense form."""

from functools import partial
from pathlib import Path

from ecaffe.caffe.convert import pretrained
from ecaffe.caffe.graph import prototxt
from ecaffe.errors import EcaffeError
from ecaffe.files import duration
from ecaffe.geometry import size_text
from ecaffe.paper.experiment import Experiment
from ecaffe.paper.localization import boxes
from ecaffe.paper.localization.cub import open_boxes
from ecaffe.paper.localization.localizer import Localizer, lean_of
from ecaffe.paper.plan import seconds_for, typical_item
from ecaffe.training.comparison import report, results

PAPER = {"baseline": "76.09", "dense": "79.06"}
TEST_IMAGES = 5794


def _localizers(given: Experiment, weights: Path) -> dict[str, Localizer]:
    stored = pretrained.read_weights(weights)
    size = given.options.get("size")
    largest = given.options.get("component") != "all"
    nets = {name: prototxt.read(given.file(name, "deploy")) for name in PAPER}
    lean = lean_of(nets["baseline"], stored)
    return {name: Localizer(net, stored, size, largest, lean=lean) for name, net in nets.items()}


def run(given: Experiment) -> str:
    size = given.options.get("size")
    if size and given.options.get("own_size"):
        raise EcaffeError("Give --size or --own-size; not both.")
    data = boxes.Boxes("CUB-200-2011", open_boxes(given.data or given.unpacked("cub", "--data"), given.progress))
    weights = given.vgg16()
    nets = _localizers(given, weights)
    image = data.load(typical_item(data.val))[0]
    seconds = sum(seconds_for(partial(net, image)) for net in nets.values())
    given.say(f"Expect about {duration(seconds * (len(data.val) + results.EXAMPLES))}.")
    tables = boxes.compare(nets, data, given.out, given.progress).tables()
    tables["Nets"] = report.with_column(tables["Nets"], "the paper's accuracy", PAPER)
    notes = [
        f"{len(data.val):,} test images at {size_text(size) if size else 'their own sizes'}; the paper has "
        f"{TEST_IMAGES:,}.",
        f"The weights are {given.origin(weights, 'vgg16')}. The paper has Oxford's VGG-16.",
        f"The preprocessing is {nets['dense'].runner.preprocessing.text()}.",
    ]
    return report.markdown_page("Localization on CUB-200-2011", notes, tables)
