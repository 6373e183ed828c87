"""Corrects a classifier that learnt from scribbles for how much of the images each class really covers.

Strokes say nothing of that: a crack may get a tenth of them and cover a hundredth of the image, and is then predicted
too wide. The shares are estimated from the classifier's own probabilities, by Saerens, Latinne and Decaestecker's EM.
"""

import torch

_ROUNDS = 50
_LARGEST_FACTOR = 20  # so that a class which the sample misses does not vanish
_STRENGTH = 0.75  # chosen on spare images; a rare class's IoU is best with some bias towards it


def estimated_shares(logits: torch.Tensor, trained_shares: torch.Tensor) -> torch.Tensor:
    """Return each class's share of some random pixels, given their logits as pixels x classes."""
    shares = trained_shares
    for _ in range(_ROUNDS):
        probabilities = (logits + (shares / trained_shares).log()).softmax(1)
        shares = probabilities.mean(0)
    return shares


def logit_shift(logits: torch.Tensor, trained_shares: torch.Tensor) -> torch.Tensor:
    """Return what to add to each class's logit. An output that no stroke has taught takes no part."""
    is_taught = trained_shares > 0
    taught_shares = trained_shares[is_taught]
    factors = torch.full_like(trained_shares, 1 / _LARGEST_FACTOR)
    factors[is_taught] = estimated_shares(logits[:, is_taught], taught_shares) / taught_shares
    return _STRENGTH * factors.clamp(1 / _LARGEST_FACTOR, _LARGEST_FACTOR).log()
