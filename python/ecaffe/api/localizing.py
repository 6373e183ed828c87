"""The verb that boxes an image's main object, with no training."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

from ecaffe import files
from ecaffe.api.arguments import checked_size
from ecaffe.api.each_image import Images, Predictions, for_each
from ecaffe.caffe.convert import pretrained
from ecaffe.caffe.graph.densify import Densification, densify
from ecaffe.caffe.graph.graph import with_fixed_padding
from ecaffe.caffe.nets import backbones
from ecaffe.errors import EcaffeError, verb
from ecaffe.files import AnyPath, Progress, quietly
from ecaffe.geometry import Size
from ecaffe.images.reading import PixelScale
from ecaffe.paper.localization import boxes
from ecaffe.paper.localization.cub import open_boxes
from ecaffe.paper.localization.localizer import Localizer
from ecaffe.training.comparison.results import Comparison


@verb
def localize(
    images: Images = (),
    out: AnyPath | None = None,
    *,
    dataset: AnyPath | None = None,
    backbone: AnyPath = "resnet18",
    weights: AnyPath | None = None,
    output_stride: int = 8,
    size: Size | None = None,
    precision: str = "float32",
    component: Literal["largest", "all"] = "largest",
    progress: Progress = quietly,
) -> Predictions | Comparison:
    """The dense net's box for each image; or, on a CUB-layout `dataset`, both nets' accuracy.

    The folder `out` gets boxes.csv, boxes.json and NAME.overlay.jpg; or the report and figure.png.
    """
    if component not in ("largest", "all") or (isinstance(images, Sequence) and not images) == (dataset is None):
        raise EcaffeError("Give either images or --dataset; and for --component, 'largest' or 'all'.")
    net, stored = pretrained.load(str(backbone), weights)
    trunk = backbones.trunk(with_fixed_padding(net), "cut")
    make = partial(
        Localizer,
        weights=stored,
        size=checked_size(size),
        largest=component == "largest",
        precision=precision,
    )
    dense = make(densify(trunk, Densification(output_stride=output_stride))[0])
    if dataset is None:
        found = for_each(images, out, [".overlay.jpg"], "boxes", dense.describe, PixelScale.of(net), progress)
        return replace(found, notes=dense.runner.notes + found.notes)
    data = boxes.Boxes(files.real(dataset).name, open_boxes(dataset, progress))
    result = boxes.compare({"baseline": make(trunk), "dense": dense}, data, Path(out) if out else None, progress)
    result.notes += dense.runner.notes
    return result
