"""`ecaffe refine`: a backbone learns its own phases' mean from a folder of images. It needs no Caffe."""

import statistics
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from ecaffe.api.choosing import torch_device
from ecaffe.api.configs.backbones import RefineConfig
from ecaffe.api.each_image import each_image, find_images
from ecaffe.api.verbs import verb
from ecaffe.errors import EcaffeError, listing
from ecaffe.images.reading import PixelScale
from ecaffe.images.sources import Page
from ecaffe.training import loop
from ecaffe.training.run import Run


@dataclass
class Refined:
    out: Path
    framework: str
    steps: int
    resumed_at: int
    first_loss: float | None  # the mean over the first tenth of the steps; None if the log is lost
    last_loss: float | None
    notes: list[str]


def _readable(config: RefineConfig, notes: list[str]) -> list[Path | Page]:
    """Read each image once now, so that no damaged file ends the training."""
    found = find_images(config.pictures, notes)
    progress = partial(config.progress, "checking images")
    sources, failed = each_image(found, PixelScale(), lambda named, _: named.source, progress)
    failed = [fault.replace("Choose with --bands, as in 1,2,3.", "Save it as RGB.") for fault in failed]
    if not sources:
        raise EcaffeError(failed[0])
    if failed:
        notes.append(f"{len(failed)} of {len(found)} images are left out. {listing(failed, ' ', most=5)}")
    return sources


@verb(RefineConfig)
def refine_folder(config: RefineConfig) -> Refined:
    """Refine a backbone into the folder `out`, or resume there."""
    device = torch_device()
    from ecaffe.torch import backbones
    from ecaffe.torch.training.refining import Refining, UnlabelledImages

    notes: list[str] = []
    inputs = UnlabelledImages(_readable(config, notes), config.progress, notes)
    pretrained = backbones.load(config.model)
    pretrained.module.to(device)
    notes += pretrained.notes

    settings = {name: getattr(config, name) for name in ("steps", "batch", "crop", "rate", "seed")}
    run = Run(config.out, "torch")
    resumed_at = loop.train(Refining(pretrained, inputs, settings), run)
    losses = [entry["loss"] for entry in run.history()]
    tenth = max(config.steps // 10, 1)
    return Refined(
        out=run.folder,
        framework=pretrained.framework,
        steps=config.steps,
        resumed_at=resumed_at,
        first_loss=statistics.fmean(losses[:tenth]) if losses else None,
        last_loss=statistics.fmean(losses[-tenth:]) if losses else None,
        notes=notes,
    )
