"""The loss on labels, as the Caffe engine takes it."""

import torch
from torch.nn import functional

from ecaffe import ranks
from ecaffe.training.hyperparameters import DICE_SMOOTHING


class Criterion:
    def __init__(self, loss: str, class_weights: list[float], ignored: int, device: torch.device) -> None:
        self._terms = loss.split("+")
        self._ignored = ignored
        self._weights = torch.tensor(class_weights, device=device) if class_weights else None

    def share(self, labels: torch.Tensor) -> float:
        """This rank's part of the whole batch."""
        if ranks.count() == 1 or self._terms != ["ce"] or self._weights is not None:
            return 1 / ranks.count()
        own = int((labels != self._ignored).sum())
        return own / max(sum(ranks.gather(own)), 1)

    def _cross_entropy(self, logits: torch.Tensor, labels: torch.Tensor, counted: torch.Tensor) -> torch.Tensor:
        """Unlike PyTorch's own mean, it is 0 and not NaN if nothing counts."""
        total = functional.cross_entropy(logits, labels, self._weights, ignore_index=self._ignored, reduction="sum")
        of_pixels = counted if self._weights is None else self._weights[labels * counted] * counted
        return total / of_pixels.sum().float().clamp(min=1e-30)

    def _dice(self, logits: torch.Tensor, labels: torch.Tensor, counted: torch.Tensor) -> torch.Tensor:
        probabilities = logits.softmax(1) * counted[:, None]
        truth = torch.zeros_like(probabilities).scatter_(
            1, (labels * counted)[:, None], counted[:, None].to(probabilities.dtype)
        )
        target_area, predicted_area, overlap = (x.sum((0, 2, 3)) for x in (truth, probabilities, truth * probabilities))
        shares = (target_area > 0) * (1.0 if self._weights is None else self._weights)
        dice = (2 * overlap + DICE_SMOOTHING) / (target_area + predicted_area + DICE_SMOOTHING)
        return (shares * (1 - dice)).sum() / shares.sum().clamp(min=1e-30)

    def __call__(self, logits: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        """Logits of batch x classes x height x width, and labels of batch x height x width."""
        counted = labels != self._ignored
        terms = {"ce": self._cross_entropy, "dice": self._dice}
        return torch.stack([terms[name](logits, labels, counted) for name in self._terms]).sum()
