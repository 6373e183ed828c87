"""A head on a frozen backbone: compute each image's features once, and then fit the head to a sample of them."""

from collections.abc import Collection
from dataclasses import replace

import torch

from ecaffe.errors import EcaffeError
from ecaffe.images import decoding
from ecaffe.records import Record
from ecaffe.tasks.sampling import Batch
from ecaffe.tasks.segment.scale import Scale
from ecaffe.tasks.task import SomeTask
from ecaffe.torch.inference.description import Description
from ecaffe.torch.inference.model import TorchModel
from ecaffe.torch.pixel_features.last_map import Backbone
from ecaffe.torch.pixel_features.module import checked_density
from ecaffe.torch.training.feature_store import FeatureStore
from ecaffe.torch.training.method import Start, TorchMethod, load_start
from ecaffe.torch.training.trainer import NetTrainer
from ecaffe.training.hyperparameters import Hyperparameters
from ecaffe.training.job import Job
from ecaffe.training.method import Schedule, Trainer
from ecaffe.training.run import Run

_LEARNING_RATE = 1e-2
# Without the weight decay, a head on few images scores several points less.
_DEFAULTS = {
    "segment": {"steps": 1000, "batch": 4096, "decay": 4e-3, "longest": 1024},
    "classify": {"steps": 500, "batch": 256, "decay": 4e-3},
}


def defaults(task: SomeTask, given: Collection[str]) -> Record:
    """Return this method's default hyperparameters, and refuse any `given` option that it has no use for."""
    if "epochs" in given:
        raise EcaffeError("--freeze computes each image's features once, and its head takes seconds. Give --steps.")
    useless = ["colour", "rotate", "recipe"]
    if task.name == "segment":
        useless.append("crop")
    refused = [name for name in useless if name in given]
    if refused:
        raise EcaffeError(f"--freeze computes each whole image's features once, so --{refused[0]} has no use with it.")
    return _DEFAULTS.get(task.name, {})


class _Trainer(NetTrainer):
    def __init__(self, job: Job, run: Run, steps: int, model: TorchModel, precision: str, store: FeatureStore) -> None:
        super().__init__(job, run, steps, model, precision)
        self._store = store

    def batch(self, number: int) -> Batch:
        return self._store.batch(number)

    def logits(self, inputs: torch.Tensor) -> list[torch.Tensor]:
        return [self.net.head(inputs.float())]


class FrozenHead(TorchMethod):
    def describe(self, backbone: Backbone) -> Description:
        density = 1
        scale = None
        if self.inputs.task.name == "segment":
            density = checked_density(backbone, None)
            sizes = [decoding.size_of(item[0]) for item in self.inputs.data.train]
            scale = Scale.of_whole_images(sizes, self.params.longest or 0)
        output_stride = self.params.output_stride or backbone.stride[0] // density
        return self.description(backbone, output_stride, backbone.first_as_trained, scale)

    def head_factor(self) -> float:
        return 1

    def trainer(self, run: Run, schedule: Schedule) -> Trainer:
        net = self.net_of(run)
        store = FeatureStore(self.inputs, run, net, self.precision)
        store.fill()
        net.head.standardise(*store.statistics())
        model = TorchModel(net, str(run.folder), self.precision, keeps_feature_maps=True)
        return _Trainer(self.inputs, run, schedule.steps, model, self.precision, store)


def method(job: Job, run: Run, params: Hyperparameters, device: torch.device, precision: str) -> FrozenHead:
    """An earlier run gives only its backbone, as its head is for other features."""
    start = Start(load_start(job, run, params, device).pretrained, head={})
    params = replace(params, rate=params.rate or _LEARNING_RATE)
    return FrozenHead(job, params, start, device, precision)
