"""Features at every pixel or so from any backbone: its own aligned phases, upsampled with the image as a guide."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch.nn import functional

from ecaffe.errors import EcaffeError
from ecaffe.geometry import pair_text, size_text
from ecaffe.torch.dense import Dense, check_original, whole_pair
from ecaffe.torch.phases.grids import Pair, Pixel
from ecaffe.torch.phases.shifts import reflected_indices
from ecaffe.torch.pixel_features import guidance
from ecaffe.torch.pixel_features.blending import Spacing
from ecaffe.torch.pixel_features.last_map import Backbone, backbone_of

Head = Callable[[torch.Tensor], torch.Tensor]
_PIXELS_AT_ONCE = 2**23


def aligned_phases(backbone: Backbone, density: int, maps: bool = True, phases_at_once: int | None = None) -> Dense:
    """Each phase is the original on the shifted image, border and all."""
    rows, cols = backbone.stride
    return Dense(
        backbone.last_map,
        output_stride=(rows // density, cols // density),
        method="forward",
        maps=maps,
        phases_at_once=phases_at_once,
        stride=None,
        channels_last=None,
        align=True,
        share=False,
        average=False,
        pixels_at_once=_PIXELS_AT_ONCE,
    )


def checked_density(backbone: Backbone, density: int | None) -> int:
    fitting = [n for n in range(1, min(backbone.stride) + 1) if not any(step % n for step in backbone.stride)]
    if density is None:
        return next((n for n in (2, 3) if n in fitting), 1)
    if density not in fitting:
        raise EcaffeError(
            f"density is {density!r}, and must divide the backbone's stride, {pair_text(backbone.stride)}. "
            f"Give one of {', '.join(map(str, fitting))}."
        )
    return density


def _takes_channels_last(head: Head) -> bool:
    parts = list(head.modules()) if isinstance(head, torch.nn.Module) else []
    has_linear = any(isinstance(part, torch.nn.Linear) for part in parts)
    return has_linear and not any(isinstance(part, torch.nn.Conv2d) for part in parts)


class Features(torch.nn.Module):
    """What `features` returns. `module` is the backbone, `head` the head or None, and `cells` gives the dense map."""

    first: Pixel | None = None  # where the backbone's first position lies; modules that 0.3.0 saved have none

    def __init__(self, backbone: Backbone, stride: int, density: int, guide: bool, head: Head | None, dense: Dense):
        super().__init__()
        self.dense = dense
        self.head = head
        self.stride = stride
        self.density = density
        self.guide = guide
        self.backbone_stride = backbone.stride
        self.size = backbone.size
        self.channels = backbone.channels
        self._least = backbone.least
        self.first = backbone.first_as_trained
        self.training = backbone.last_map.training
        self._head_takes_channels_last = head is not None and _takes_channels_last(head)

    @property
    def module(self) -> torch.nn.Module:
        return self.dense.module.module

    def extra_repr(self) -> str:
        return f"stride={self.stride}, density={self.density}, guide={self.guide}"

    def seen(self, images: torch.Tensor) -> torch.Tensor:
        """What the backbone is given: the images, continued by reflection to whole strides, or at its one size."""
        if self.size:
            if images.shape[2:] == self.size:
                return images
            if not torch.compiler.is_compiling():
                message = f"The backbone takes {size_text(self.size)} only, so it sees the images resized to that."
                warnings.warn(message, stacklevel=2)
            return functional.interpolate(images, self.size, mode="bilinear", antialias=True)
        for axis, step, least in zip((2, 3), self.backbone_stride, self._least):
            length = images.shape[axis]
            whole = torch.sym_max((length + step - 1) // step, least // step) * step
            if isinstance(length, torch.SymInt) or whole != length:
                indices = reflected_indices(torch.arange(whole, device=images.device), length)
                images = images.index_select(axis, indices)
        return images

    def cells(self, images: torch.Tensor) -> torch.Tensor:
        """The backbone's aligned phases, interleaved: all that is costly, and what `upsampled` takes."""
        if not isinstance(images, torch.Tensor) or images.dim() != 4 or not images.is_floating_point():
            given = f"{images.dtype} of {size_text(images.shape)}" if torch.is_tensor(images) else type(images)
            raise EcaffeError(
                f"features was given {given}. Give floats of batch x channels x height x width, normalised as the "
                "backbone expects."
            )
        return self.dense(self.seen(images))

    def _with_head(self, feature_map: torch.Tensor) -> torch.Tensor:
        if self.head is None:
            return feature_map
        if self._head_takes_channels_last:
            result = self.head(feature_map.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)
        else:
            result = self.head(feature_map)
        if result.dim() != 4 or result.shape[2:] != feature_map.shape[2:]:
            raise EcaffeError(
                f"The head turns a map of {size_text(feature_map.shape)} into {size_text(result.shape)}. Give a "
                "head that works on each position alone, such as Conv2d(channels, classes, 1)."
            )
        return result

    def _lead(self, axis: int, step: int, missing: int) -> float:
        """Return by how many pixels the dense positions lie past the middles of their steps."""
        middle = (self.backbone_stride[axis] - 1) / 2
        if self.first is None or self.first[axis] == middle:
            return missing * step / 2  # a backbone that does not pad has fewer positions, about the middle
        return self.first[axis] - middle

    def upsampled(self, cells: torch.Tensor, images: torch.Tensor) -> torch.Tensor:
        """The result for these images from their `cells`, which may have been stored."""
        seen = self.seen(images)
        axes = []
        step = self.backbone_stride[0] // self.density, self.backbone_stride[1] // self.density
        for axis in (0, 1):
            length = images.shape[2 + axis]
            count = cells.shape[2 + axis]
            missing = int(seen.shape[2 + axis] // step[axis] - count)
            lead = self._lead(axis, step[axis], missing)
            spacing = self.stride / step[axis] * (self.size[axis] / int(length) if self.size else 1)
            first = spacing / 2 - 0.5 - lead / step[axis]
            axes.append(Spacing((length + self.stride - 1) // self.stride, count, first, spacing))
            if missing or lead:  # each position's colour is that of the pixels under it
                indices = torch.arange(count * step[axis], device=seen.device) + math.floor(lead)
                seen = seen.index_select(2 + axis, reflected_indices(indices, seen.shape[2 + axis]))
        guide = None
        if self.guide:
            guide = guidance.Guide(guidance.pooled(images, self.stride), guidance.pooled(seen, step), self.density)
        return guidance.upsampled(self._with_head(cells), axes[0], axes[1], guide)

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.upsampled(self.cells(images), images)


def features(
    module: torch.nn.Module,
    stride: int = 2,
    *,
    density: int | None = None,
    guide: bool = True,
    head: Head | None = None,
    output: str | int | None = None,
    size: int | Pair | None = None,
    phases_at_once: int | None = None,
) -> Features:
    """A module that gives a backbone's features at every `stride` pixels. Nothing is trained.

    Args:
        module: a CNN or a transformer, of timm, transformers or your own. Its parameters are shared, not copied.
        stride: of the result.
        density: the backbone runs on density x density shifted images. The default is 2, if that divides its
            stride; 1 runs it once.
        guide: upsample along the image's edges. False upsamples bilinearly.
        head: works on each position before the upsampling, such as Conv2d(channels, classes, 1) or a Linear. For a
            linear head that gives the same result as afterwards, in less time and memory.
        output: a submodule's name, or a key or an index among the maps that the module returns. The default is its
            last map. Class and register tokens are dropped.
        size: the backbone sees every image resized to this. The default is the image's own size, if it can.
        phases_at_once: run so many phases at a time. By default that depends on the images' size.

    Returns:
        A module from normalised images, batch x 3 x height x width, to batch x channels x height / stride x
        width / stride, rounded up.

    Example:
        pixels = ecaffe.torch.features(transformers.AutoModel.from_pretrained("facebook/dinov2-small"))
        pixels(torch.randn(1, 3, 300, 400)).shape  # 1 x 384 x 150 x 200
    """
    check_original(module, "forward", phases_at_once, "features")
    if type(stride) is not int or stride < 1:
        raise EcaffeError(f"stride is {stride!r}. Give a whole number of 1 or more.")
    given: Any = head
    if given is not None and not callable(given):
        raise EcaffeError(f"head is a {type(head).__name__}. Give a module, such as Conv2d(channels, classes, 1).")
    backbone = backbone_of(module, output, None if size is None else whole_pair("size", size))
    density = checked_density(backbone, density)
    dense = aligned_phases(backbone, density, phases_at_once=phases_at_once)
    return Features(backbone, stride, density, guide, head, dense)
