"""dpoa with no labels: the original learns, at its own stride, the mean of a frozen copy's aligned phases."""

import copy
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import torch
from torch.nn import functional

from ecaffe.errors import EcaffeError
from ecaffe.files import Progress, quietly
from ecaffe.torch.dense import check_original
from ecaffe.torch.phases.trees import found_in
from ecaffe.torch.pixel_features.last_map import backbone_of
from ecaffe.torch.pixel_features.module import Features, aligned_phases, checked_density
from ecaffe.torch.planning.stand_ins import in_eval_mode

RATE = 2e-5
_WARM_UP = 0.05  # of the steps


class Refinement:
    """One run, step by step. The module trains in eval mode, so that BatchNorm's statistics stay the teacher's."""

    def __init__(self, module: torch.nn.Module, steps: int, rate: float = RATE, output: str | int | None = None):
        check_original(module, "forward", None, "refine")
        if type(steps) is not int or steps < 1:
            raise EcaffeError(f"steps is {steps!r}. Give a whole number of 1 or more.")
        if not (isinstance(rate, int | float) and 0 < rate < math.inf):
            raise EcaffeError(f"rate is {rate!r}. Give a number above 0, such as {RATE}.")
        self.learned = [parameter for parameter in module.parameters() if parameter.requires_grad]
        if not self.learned:
            raise EcaffeError(f"{type(module).__name__} has no parameter to train. Call requires_grad_(True) on it.")
        if any(parameter.dtype in (torch.float16, torch.bfloat16) for parameter in self.learned):
            module.float()  # the steps are below these types' rounding
        with in_eval_mode(module):
            backbone = backbone_of(module, output, None)
        self.density = checked_density(backbone, None)
        if self.density == 1:
            raise EcaffeError(
                f"{type(module).__name__} has stride {backbone.stride}, which has no two or three phases."
            )
        self.student = backbone.last_map
        self.steps = steps
        self.rate = rate
        frozen = replace(backbone, last_map=copy.deepcopy(backbone.last_map).eval().requires_grad_(False))
        self.teacher = aligned_phases(frozen, self.density, maps=False)
        self._framing = Features(frozen, 1, self.density, guide=False, head=None, dense=self.teacher)
        self.optimizer = torch.optim.AdamW(self.learned, rate, weight_decay=0)

    @torch.no_grad()
    def target(self, images: torch.Tensor) -> torch.Tensor:
        """Class and register tokens are taught the teacher's own, which keeps them from drifting."""
        dense = self.teacher(images)
        (layout,) = self.teacher._engine.plan(self.teacher.module, ((images,), {})).layouts.values()
        mean = functional.avg_pool2d(layout.as_map(dense, maps=False), self.density)
        return layout.form.denser(layout.density).from_map(mean, like=dense)

    def step(self, done: int, images: torch.Tensor) -> float:
        """Take the step that follows `done` others, and return its loss."""
        images = self._framing.seen(images.to(self.learned[0].device, self.learned[0].dtype))
        share = min((done + 1) / (_WARM_UP * self.steps), 1, 2 * (self.steps - done) / self.steps)
        self.optimizer.param_groups[0]["lr"] = self.rate * share
        with in_eval_mode(self.student), torch.enable_grad():
            loss = functional.mse_loss(self.student(images), self.target(images))
            if not loss.isfinite():
                raise EcaffeError(
                    f"The loss of step {done + 1} is {float(loss.detach())}, so that step was not taken. Check the "
                    "images for NaN, or lower the rate."
                )
            self.optimizer.zero_grad()
            loss.backward()
        self.optimizer.step()
        self.optimizer.zero_grad()
        return float(loss.detach())


def _endless(batches: Iterable[Any], done: Callable[[], int]) -> Iterator[torch.Tensor]:
    while True:
        before = done()
        for batch in batches:
            images = next((tensor for tensor in found_in(batch) if tensor.dim() == 4), None)
            if images is None or not images.is_floating_point():
                raise EcaffeError(
                    f"Batch {done() + 1} holds no images. Give floats of batch x channels x height x width, "
                    "normalised as the module expects."
                )
            yield images
        if done() == before:
            raise EcaffeError(
                f"The batches ended after {before} steps, which the module keeps. Give more of them, or a list or a "
                "DataLoader, which can be read again."
            )


def refine(
    module: torch.nn.Module,
    batches: Iterable[Any],
    *,
    steps: int = 1500,
    rate: float = RATE,
    output: str | int | None = None,
    progress: Progress = quietly,
) -> list[float]:
    """Train a backbone, in place and with no labels, to give the mean of its own aligned phases.

    Args:
        module: the backbone, as `features` takes it. It keeps its shape and its speed. One in half precision
            becomes float32.
        batches: normalised images, batch x 3 x height x width; or tuples or dicts that hold them, as a DataLoader
            gives. They are read again until the steps are done. Random crops serve best.
        steps: of AdamW.
        rate: its highest learning rate. It warms up, and falls to zero over the second half.
        output: the map to refine, as in `features`.
        progress: is called with a job's name, the steps that are done, and their total.

    Returns:
        Each step's mean squared error.

    Example:
        ecaffe.torch.refine(model, loader, steps=1500)
        model.save_pretrained("refined")
    """
    if isinstance(batches, torch.Tensor) and batches.dim() == 4:
        batches = [batches]
    run = Refinement(module, steps, rate, output)
    losses: list[float] = []
    for images in _endless(batches, lambda: len(losses)):
        losses.append(run.step(len(losses), images))
        progress("refining", len(losses), steps)
        if len(losses) == steps:
            break
    return losses
