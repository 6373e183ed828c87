"""The settings of a training, with their defaults filled in."""

import math
import re
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from pathlib import Path

import numpy as np

from ecaffe.datasets.summary import DataSummary
from ecaffe.errors import EcaffeError, did_you_mean
from ecaffe.records import Record

HEAD_RATE = 20  # the new score layers learn this much faster than the backbone
RATE = 1e-4
WARM_UP = 20  # steps
POLY_POWER = 0.9
SNAPSHOT_EVERY = 100  # steps
ADAMW_DECAY = 0.01
DICE_SMOOTHING = 1  # pixels


@dataclass(frozen=True)
class Hyperparameters:
    """BatchNorm's statistics always stay as they are."""

    steps: int
    batch: int
    crop: int
    backbone: str = "resnet18"
    weights: str | None = None
    head: int = 32
    output_stride: int | None = None  # of the dense net; None trains the original
    rate: float | None = None  # the learning rate; None for the method's choice
    seed: int = 0
    new: tuple[str, ...] = ()
    recipe: str | None = None  # how a dense net learns; None for the default, or for a stored run's own
    optimizer: str = "adam"
    decay: float = 0  # the weight decay
    schedule: str = "poly"
    loss: str = "ce"
    class_weights: tuple[float, ...] = ()
    colour: float = 0
    rotate: float = 0
    flip: bool = True  # the crops, at random
    freeze: bool = False
    longest: int | None = None  # with `freeze`, larger images are shrunk to this

    @classmethod
    def stored_in(cls, settings: Record) -> "Hyperparameters":
        """The opposite of `settings`, but for the backbone's path."""
        return cls(**{field.name: settings[field.name] for field in fields(cls) if field.name != "new"})

    @property
    def has_plain_loss(self) -> bool:
        return self.loss == "ce" and not self.class_weights

    def settings(self) -> Record:
        """Return them as run.json holds them. Files are known by their content, so only their names are kept."""
        settings = asdict(self) | {"warm_up": WARM_UP}
        settings |= {name: Path(path).name for name in ("backbone", "weights") if (path := getattr(self, name))}
        settings["fresh"] = settings.pop("new")
        return settings


def sided_classes(names: Sequence[str]) -> list[str]:
    """Return the classes that a mirror would turn into others: 'left hand', 'TurnRight', or 'l_eye' beside 'r_eye'."""
    words = {name: [word.lower() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)] for name in names}
    mirrored = [[{"l": "r", "r": "l"}.get(word, word) for word in own] for own in words.values()]
    return [
        name
        for (name, own), other in zip(words.items(), mirrored)
        if {"left", "right"} & set(own) or (other != own and other in words.values())
    ]


def _from_counts(shares: Sequence[float]) -> list[float]:
    """One over the root of each class's share, scaled so that the average pixel or image weighs 1."""
    parts = np.array(shares) / sum(shares)
    weights = 1 / np.sqrt(np.where(parts > 0, parts, 1))
    return np.round(weights / (weights @ parts), 4).tolist()


def class_weights(given: str | Sequence[float] | None, data: DataSummary) -> tuple[float, ...]:
    """From 'counts', from a number for each class, or from NAME=NUMBER for some."""
    if given is None:
        return ()
    if isinstance(given, str) and given == "counts":
        return tuple(_from_counts(data.shares))
    words = [word.strip() for word in given.split(",")] if isinstance(given, str) else list(map(str, given))
    if all("=" in word for word in words):
        named = {name.strip(): number for name, _, number in (word.rpartition("=") for word in words)}
        unknown = sorted(named.keys() - set(data.classes))
        if unknown:
            advice = did_you_mean(unknown[0], data.classes)
            raise EcaffeError(f"--class-weights names '{unknown[0]}', which is no class.{advice}")
        words = [named.get(name, "1") for name in data.classes]
    try:
        weights = tuple(map(float, words))
    except ValueError:
        weights = ()
    if len(weights) != len(data.classes) or not all(0 <= x < math.inf for x in weights) or not any(weights):
        raise EcaffeError(
            f"--class-weights is {given!r}. Give 'counts'; or {len(data.classes)} numbers of 0 or more, one for each "
            "class; or NAME=NUMBER for some of them."
        )
    return weights
