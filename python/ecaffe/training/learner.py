"""What training needs to know of a task."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ecaffe.errors import EcaffeError
from ecaffe.graph.densify import Plan, densify
from ecaffe.graph.prototxt import NetFile
from ecaffe.runtime.caffemodel import Array
from ecaffe.runtime.pictures import Picture
from ecaffe.training.recipe import Recipe
from ecaffe.training.sampling import Data, Sampling


@dataclass
class DenseTraining:
    train_net: NetFile
    net: NetFile  # the dense net that is deployed
    copies: dict[str, str] = field(default_factory=dict)  # added layers, and those whose weights they start from


class Learner(ABC):
    name: ClassVar[str]
    recipes: ClassVar[tuple[str, ...]] = ("paper",)  # for dense training

    @abstractmethod
    def record(self, data: Data) -> dict[str, Any]:
        """What a trained net keeps of its data."""

    def outputs(self, data: Data) -> int:
        return len(data.classes)

    @abstractmethod
    def scoring_net(self, backbone: NetFile, outputs: int, recipe: Recipe) -> tuple[NetFile, list[str]]:
        """The backbone with this task's scores as its last blob, and the layers that were added with no weights."""

    def dense(self, net: NetFile, output_stride: int) -> NetFile:
        return densify(net, Plan(output_stride=output_stride))[0]

    def deployed(self, scoring_net: NetFile, crop: int) -> NetFile:
        return scoring_net

    @abstractmethod
    def sampling(self, data: Data, common: Sampling, net: NetFile) -> Sampling:
        """The data layer's settings for this data, and for the deployed `net`."""

    @abstractmethod
    def learning(self, scoring_net: NetFile, sampling: Sampling) -> NetFile:
        """With a data layer and a loss."""

    def default_recipe(self, original: NetFile) -> str:
        return "paper"

    def dense_learning(self, original: NetFile, dense: NetFile, sampling: Sampling, recipe: str) -> DenseTraining:
        return DenseTraining(self.learning(dense, sampling), dense)

    @abstractmethod
    def sample(self, picture: Picture, truth: Any, settings: Sampling, rng: np.random.Generator) -> tuple[Array, Array]:
        """A net's input and its target, each channels x height x width."""

    def require_own(self, net: NetFile) -> None:
        if others := {"segment", "classify", "age"} & net.records.keys() - {self.name}:
            raise EcaffeError(f"{net.source}: it was trained for the task '{min(others)}', not '{self.name}'.")
