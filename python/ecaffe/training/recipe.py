"""How a net is fine-tuned."""

import math
from dataclasses import dataclass

from ecaffe.errors import EcaffeError
from ecaffe.models import fcn


@dataclass(frozen=True)
class Recipe:
    """Adam with polynomial decay, on flipped crops, with BatchNorm's statistics frozen."""

    steps: int
    batch: int
    crop: int
    backbone: str = "resnet18"
    weights: str | None = None
    head: int = 32
    output_stride: int | None = None  # of the dense net; None trains the original
    rate: float = 1e-4
    seed: int = 0
    new: tuple[str, ...] = ()
    recipe: str | None = None  # how a dense net learns; None for the task's default, or for a stored run's own

    def __post_init__(self) -> None:
        if self.head not in fcn.HEADS:
            raise EcaffeError(f"The head is {self.head}. Give 32, 16 or 8.")
        if min(self.steps, self.batch, self.crop) < 1 or not 0 < self.rate < math.inf or self.seed < 0:
            raise EcaffeError("steps, batch, crop and rate must be above 0, and the seed 0 or more.")
