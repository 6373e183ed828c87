"""A backbone under a head, original or dense."""

import warnings
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch.nn import functional

from ecaffe import files
from ecaffe.errors import EcaffeError, listing
from ecaffe.geometry import Placement, pair_text
from ecaffe.torch.backbones import Pretrained
from ecaffe.torch.dense import densify
from ecaffe.torch.inference.description import Description
from ecaffe.torch.inference.heads import LinearHead, PixelHead
from ecaffe.torch.phases.shifts import axis_shifts
from ecaffe.torch.pixel_features.blending import leading
from ecaffe.torch.pixel_features.last_map import Backbone, backbone_of, blank_image
from ecaffe.torch.pixel_features.module import Features, aligned_phases
from ecaffe.torch.placing import place_on_image

FEATURE_STRIDE = 2
Tensors = dict[str, torch.Tensor]


def read_tensors(path: files.AnyPath) -> Tensors:
    try:
        return dict(safetensors.torch.load(files.read_bytes(path, "a safetensors file", 2**40)))
    except safetensors.SafetensorError:
        raise EcaffeError(f"{path}: cut off, or not a safetensors file. Give a PyTorch run's weights.") from None


def write_tensors(path: Path, tensors: Tensors) -> None:
    own = {name: x.detach().cpu().clone(memory_format=torch.contiguous_format) for name, x in tensors.items()}
    files.write(path, safetensors.torch.save(own, {"format": "pt"}))


def require_finite(tensors: Tensors, source: object) -> None:
    if faulty := [name for name, x in tensors.items() if x.is_floating_point() and not x.isfinite().all()]:
        raise EcaffeError(
            f"{source}: these weights hold NaN or infinity: {listing(faulty)}. Their training has diverged, or the "
            "file is damaged. Use earlier ones."
        )


def examined(pretrained: Pretrained, name: object, asks_library: bool = True) -> Backbone:
    if (channels := blank_image(pretrained.module, (1, 1)).shape[1]) != 3:
        raise EcaffeError(
            f"{name}: it takes {channels} channels, and the PyTorch engine gives RGB. Use another backbone."
        )
    backbone = backbone_of(pretrained.module, None, None, asks_library)
    if backbone.stride[0] != backbone.stride[1]:
        raise EcaffeError(f"{name}: its stride, {pair_text(backbone.stride)}, is not square. Use another backbone.")
    return backbone


def head_of(description: Description, channels: int) -> Any:
    if description.hidden:
        return PixelHead(channels, description.bands, description.hidden, description.outputs)
    return LinearHead(channels, description.outputs)


class Net(torch.nn.Module):
    """From normalised images to scores: batch x classes, and for segmentation x height x width."""

    def __init__(self, pretrained: Pretrained, backbone: Backbone, description: Description) -> None:
        super().__init__()
        self.pretrained = pretrained
        self.description = description
        stride = description.stride
        step = description.output_stride
        if step > stride or stride % step:
            fitting = [str(n) for n in range(stride, 0, -1) if stride % n == 0]
            raise EcaffeError(
                f"The backbone's stride is {stride}, and cannot become {step}. Give one of {listing(fitting)}."
            )
        if description.frozen or step == stride:
            dense = aligned_phases(backbone, stride // step)
        else:  # its convolutions are shared between the phases
            dense = densify(backbone.last_map, step, align=True, maps=True)
        self.features = Features(backbone, FEATURE_STRIDE, stride // step, description.guide, head=None, dense=dense)
        self.features.first = (description.centre, description.centre)
        self.channels = backbone.channels
        self.head = head_of(description, self.channels).to(next(pretrained.module.parameters()).device)
        pretrained.module.requires_grad_(not description.frozen)
        self.eval()

    def train(self, mode: bool = True) -> "Net":
        """Batches of a few crops are too small for BatchNorm's statistics, so they stay as they are."""
        super().train(mode and not self.description.frozen)
        for part in self.modules():
            if isinstance(part, torch.nn.modules.batchnorm._BatchNorm):
                part.eval()
        return self

    def feature_map(self, images: torch.Tensor) -> torch.Tensor:
        images = images[:, :3]  # further bands reach the filter bank alone
        if not self.features.size:
            return self.features.cells(images)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The backbone takes")  # a note says it once
            return self.features.cells(images)

    def guided(self, feature_map: torch.Tensor, images: torch.Tensor) -> torch.Tensor:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The backbone takes")
            return self.features.upsampled(feature_map, images[:, :3])

    def _at_pixels(self, logits: torch.Tensor, size: torch.Size, shift: tuple[int, int], step: int) -> torch.Tensor:
        placements = []
        for axis in (0, 1):
            scale = size[axis] / self.features.size[axis] if self.features.size else 1
            placements.append(Placement(self.description.centre + shift[axis], step).scaled(scale))
        return place_on_image(logits, placements, size)

    def _shifts(self) -> list[int]:
        return axis_shifts(self.features.density, self.description.output_stride, align=True)

    def phase_logits(self, feature_map: torch.Tensor, size: torch.Size) -> list[torch.Tensor]:
        """What the original would score with each phase's features."""
        logits = self.head(feature_map).float()
        shifts = self._shifts()
        stride = self.description.stride
        return [
            self._at_pixels(logits[..., row :: len(shifts), col :: len(shifts)], size, (down, across), stride)
            for row, down in enumerate(shifts)
            for col, across in enumerate(shifts)
        ]

    def _guided_to_pixels(self, feature_map: torch.Tensor, images: torch.Tensor) -> torch.Tensor:
        fine = functional.interpolate(self.guided(feature_map, images), scale_factor=FEATURE_STRIDE, mode="bilinear")
        return leading(leading(fine, 2, images.shape[2]), 3, images.shape[3])

    def logits(self, feature_map: torch.Tensor, images: torch.Tensor) -> torch.Tensor:
        if self.description.hidden:
            return self.head.finish(self._guided_to_pixels(self.head.project(feature_map).float(), images), images)
        logits = self.head(feature_map).float()
        if self.description.task != "segment":
            return logits.mean((2, 3))
        if not self.description.frozen:
            first = self._shifts()[0]
            return self._at_pixels(logits, images.shape[2:], (first, first), self.description.output_stride)
        return self._guided_to_pixels(logits, images)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.logits(self.feature_map(images), images)

    def tensors(self) -> Tensors:
        """All that training changes. The backbone's have the names that its own library gives them."""
        own = {} if self.description.frozen else self.pretrained.module.state_dict()
        return {f"backbone.{name}": x for name, x in own.items()} | self.head.state_dict(prefix="head.")

    @torch.no_grad()
    def load_tensors(self, given: Tensors, source: object, prefix: str = "") -> None:
        """Load all tensors whose names have the prefix."""
        wanted = {name: x for name, x in self.tensors().items() if name.startswith(prefix)}
        if faulty := [name for name, x in wanted.items() if name not in given or given[name].shape != x.shape]:
            raise EcaffeError(f"{source} does not fit the net: it lacks {listing(faulty)}. Give this run's weights.")
        if self.description.frozen and any(name.startswith("backbone.") for name in given):
            raise EcaffeError(
                f"{source}: it holds a fine-tuned backbone, and this run's is frozen. Give that run as the model."
            )
        require_finite(given, source)
        for name, tensor in wanted.items():
            tensor.copy_(given[name])
