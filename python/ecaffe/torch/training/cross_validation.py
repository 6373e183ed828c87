"""Scores a pixel classifier on each training image in turn, with a head that has not seen that image."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch.nn import functional

from ecaffe.tasks import scores
from ecaffe.tasks.model import VOID_LOGIT
from ecaffe.torch.inference.description import Description
from ecaffe.torch.inference.heads import PixelHead
from ecaffe.torch.training.feature_store import statistics
from ecaffe.torch.training.pixel_samples import Batches, Sample
from ecaffe.training.hyperparameters import POLY_POWER, WARM_UP, Hyperparameters

_MOST_FOLDS = 5
_MOST_STEPS = 300
_BATCH = 512
_STANDARDISED_EVERY = 7  # pixels
_SCORED_AT_ONCE = 8192


def _fitted(start: PixelHead, sample: Sample, trains: Any, bands: int, params: Hyperparameters) -> PixelHead:
    """A short form of the real training, on some of the pixels."""
    head = copy.deepcopy(start)
    # With the held-out image in the mean, its features would point away from all that the head has seen.
    head.standardise(*statistics(sample.values[np.flatnonzero(trains)[::_STANDARDISED_EVERY]]), sample.damping)
    batches = Batches(sample, bands, trains)
    rate = params.rate or 0
    groups = [{"params": [x], "weight_decay": params.decay if x.dim() > 1 else 0} for x in head.parameters()]
    optimizer = torch.optim.Adam(groups, rate, fused=True)
    weights = head.mean.new_tensor(params.class_weights) if params.class_weights else None
    rng = np.random.default_rng([params.seed, 4])
    steps = min(params.steps, _MOST_STEPS)
    for step in range(steps):
        for group in optimizer.param_groups:
            group["lr"] = rate * (1 - step / steps) ** POLY_POWER * min((step + 1) / WARM_UP, 1)
        values, labels = (torch.from_numpy(part).to(head.mean.device) for part in batches.draw(_BATCH, rng))
        optimizer.zero_grad()
        functional.cross_entropy(head(values), labels.long(), weights).backward()
        optimizer.step()
    return head


def class_scores(
    head: PixelHead, sample: Sample, order: Sequence[int], description: Description, params: Hyperparameters
) -> list[float | None]:
    """Return each class's IoU; nothing if fewer than two images have labels. Neighbours in `order` share a fold."""
    labelled = np.array(order)[np.isin(order, sample.images)]
    if len(labelled) < 2:
        return []
    predicted = np.empty_like(sample.labels)
    for fold in np.array_split(labelled, min(len(labelled), _MOST_FOLDS)):
        is_held_out = np.isin(sample.images, fold)
        with torch.enable_grad():
            fitted = _fitted(head, sample, ~is_held_out, description.bands, params)
        with torch.no_grad():
            if description.void is not None:
                fitted.scores.bias[description.void] = VOID_LOGIT
            parts = torch.from_numpy(sample.values[is_held_out]).split(_SCORED_AT_ONCE)
            best = [fitted(part.to(fitted.mean.device).float()).argmax(1) for part in parts]
        predicted[is_held_out] = torch.cat(best).cpu().numpy()

    count = head.scores.out_features
    true, guessed = (np.bincount(labels, sample.weights, count) for labels in (sample.labels, predicted))
    right = np.bincount(predicted, sample.weights * (predicted == sample.labels), count)
    return scores.percentages(right, true + guessed - right)


def mean_of(by_class: Sequence[float | None]) -> float:
    return float(np.mean([score for score in by_class if score is not None]))
