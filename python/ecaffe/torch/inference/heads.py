"""From a backbone's features to scores."""

import math

import torch
from torch.nn import functional

from ecaffe.torch.pixel_features.filter_bank import filter_count, filtered

_PIXELS_AT_ONCE = 2**12  # so that the hidden layer stays in the cache


class LinearHead(torch.nn.Module):
    """Scores from standardised features. A backbone that learns needs no standardising, and keeps 0 and 1."""

    def __init__(self, channels: int, outputs: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(channels, 1, 1))
        self.register_buffer("spread", torch.ones(channels, 1, 1))
        self.weight = torch.nn.Parameter(torch.zeros(outputs, channels, 1, 1))
        self.bias = torch.nn.Parameter(torch.zeros(outputs))

    @torch.no_grad()
    def reorder(self, order: list[int]) -> None:
        """Make output i what output order[i] was."""
        self.weight.copy_(self.weight[order])
        self.bias.copy_(self.bias[order])

    def standardise(self, mean: torch.Tensor, std: torch.Tensor) -> None:
        self.mean[:, 0, 0] = mean
        self.spread[:, 0, 0] = std  # stored weights have it under this name

    def forward(self, feature_map: torch.Tensor) -> torch.Tensor:
        return functional.conv2d((feature_map - self.mean) / self.spread, self.weight, self.bias)


class PixelHead(torch.nn.Module):
    """Two layers on each pixel's features from the backbone, and its responses to the filter bank.

    The first layer is linear in the backbone's features, so `project` applies it before they are upsampled.
    """

    def __init__(self, channels: int, bands: int, hidden: int, outputs: int) -> None:
        super().__init__()
        self.channels = channels
        filters = filter_count(bands)
        self.register_buffer("mean", torch.zeros(channels + filters))
        self.register_buffer("spread", torch.ones(channels + filters))
        self.of_features = torch.nn.Linear(channels, hidden)
        self.of_filters = torch.nn.Linear(filters, hidden, bias=False)
        self.scores = torch.nn.Linear(hidden, outputs)

    def standardise(self, mean: torch.Tensor, std: torch.Tensor, damping: float) -> None:
        """The backbone's many features together get the variance of RGB's filters, or they would drown them.

        They are then divided by `damping`, which makes the weight decay hold them back the more.
        """
        self.mean.copy_(mean)
        self.spread.copy_(std)
        self.spread[: self.channels] *= damping * math.sqrt(max(self.channels / filter_count(3), 1))

    def _from_features(self, features: torch.Tensor) -> torch.Tensor:
        own = slice(self.channels)
        return self.of_features((features - self.mean[own]) / self.spread[own])

    def _with_filters(self, hidden: torch.Tensor, responses: torch.Tensor) -> torch.Tensor:
        """Strong responses are damped, so that an image of more contrast than any in training does no harm."""
        own = slice(self.channels, None)
        standard = (responses - self.mean[own]) / self.spread[own]
        damped = standard * (1 + standard.abs()).rsqrt()
        return self.scores(functional.gelu(hidden + self.of_filters(damped)))

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        """pixels x (features, then responses) -> pixels x classes"""
        return self._with_filters(self._from_features(rows[:, : self.channels]), rows[:, self.channels :])

    def project(self, feature_map: torch.Tensor) -> torch.Tensor:
        return self._from_features(feature_map.movedim(1, -1)).movedim(-1, 1)

    def finish(self, hidden: torch.Tensor, images: torch.Tensor) -> torch.Tensor:
        """`hidden` is what `project` gave, at the images' size."""
        hidden = hidden.movedim(1, -1)
        responses = filtered(images.float()).movedim(1, -1)
        if torch.compiler.is_compiling():
            return self._with_filters(hidden, responses).movedim(-1, 1)
        logits = responses.new_empty(len(images), self.scores.out_features, *images.shape[2:])
        band = max(_PIXELS_AT_ONCE // images.shape[3], 1)
        for top in range(0, images.shape[2], band):
            rows = slice(top, top + band)
            logits[:, :, rows] = self._with_filters(hidden[:, rows], responses[:, rows]).movedim(-1, 1)
        return logits
