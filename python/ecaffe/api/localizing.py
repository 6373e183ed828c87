"""The verb that boxes an image's main object, with no training."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from ecaffe import files, outputs
from ecaffe.api.configs.applying import LocalizeConfig
from ecaffe.api.predictions import Predictions, predict_each
from ecaffe.api.verbs import verb
from ecaffe.caffe.convert import pretrained
from ecaffe.caffe.graph.densify import Densification, densify
from ecaffe.caffe.graph.graph import with_fixed_padding
from ecaffe.caffe.nets import backbones
from ecaffe.errors import EcaffeError
from ecaffe.images.reading import PixelScale
from ecaffe.paper.localization import boxes
from ecaffe.paper.localization.cub import open_boxes
from ecaffe.paper.localization.localizer import Localizer, lean_of
from ecaffe.training.comparison.results import Comparison


@verb(LocalizeConfig)
def localize(config: LocalizeConfig) -> Predictions | Comparison:
    """Give the dense net's box for each image; or, on a `dataset` in CUB's layout, both nets' accuracy.

    The folder `out` gets boxes.csv, boxes.json and NAME.overlay.jpg; or the report and figure.png.

    Example:
        print(ecaffe.localize("bird.jpg").rows[0])
    """
    has_images = not isinstance(config.images, Sequence) or bool(config.images)
    if has_images == (config.dataset is not None):
        raise EcaffeError("Give either images or --dataset.")
    if config.dataset and config.out:
        outputs.require_free(Path(config.out, name) for name in boxes.FILES)
    net, stored = pretrained.load(str(config.backbone), config.weights)
    trunk = backbones.trunk(with_fixed_padding(net), "cut")
    make = partial(
        Localizer,
        weights=stored,
        size=config.size,
        largest=config.component == "largest",
        precision=config.precision,
        lean=lean_of(trunk, stored),
    )
    dense = make(densify(trunk, Densification(output_stride=config.output_stride))[0])
    if config.dataset is None:
        found = predict_each(
            config.images, config.out, [".overlay.jpg"], "boxes", dense.describe, PixelScale.of(net), config.progress
        )
        return replace(found, notes=dense.runner.notes + found.notes)
    data = boxes.Boxes(files.real(config.dataset).name, open_boxes(config.dataset, config.progress))
    result = boxes.compare(
        {"baseline": make(trunk), "dense": dense}, data, Path(config.out) if config.out else None, config.progress
    )
    result.notes += dense.runner.notes
    return result
