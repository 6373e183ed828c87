"""A head on a frozen backbone: compute each image's features once, and then fit the head to a sample of them."""

from collections.abc import Collection
from dataclasses import replace

import torch

from ecaffe.errors import EcaffeError
from ecaffe.records import Record
from ecaffe.tasks.sampling import Batch
from ecaffe.tasks.task import SomeTask
from ecaffe.torch.inference.model import TorchModel
from ecaffe.torch.inference.net import Net
from ecaffe.torch.pixel_features.last_map import Backbone
from ecaffe.torch.training.feature_store import FeatureStore, statistics
from ecaffe.torch.training.method import Start, TorchMethod, load_start
from ecaffe.torch.training.pixel_classifier import PixelClassifier
from ecaffe.torch.training.trainer import NetTrainer
from ecaffe.training.hyperparameters import Hyperparameters
from ecaffe.training.job import Job
from ecaffe.training.method import Schedule, Trainer
from ecaffe.training.run import Run

_LEARNING_RATE = 1e-2
# Without the weight decay, a head on few images scores several points less.
_OF_PIXEL_CLASSIFIERS = {"steps": 600, "batch": 1024, "decay": 4e-3, "longest": 1024}
_OF_LINEAR_HEADS = {
    "segment": {"steps": 1000, "batch": 4096, "decay": 4e-3, "longest": 1024},
    "classify": {"steps": 500, "batch": 256, "decay": 4e-3},
}


def _is_linear(task: SomeTask, run: Run) -> bool:
    return task.name != "segment" or (run.is_started and "hidden" not in run.settings())


def defaults(task: SomeTask, run: Run, given: Collection[str]) -> Record:
    """Return this method's default hyperparameters, and refuse any `given` option that it has no use for."""
    if "epochs" in given:
        raise EcaffeError("--freeze computes each image's features once, and its head takes seconds. Give --steps.")
    useless = ["colour", "rotate", "recipe"]
    if task.name == "segment":
        useless.append("crop")
    refused = [name for name in useless if name in given]
    if refused:
        raise EcaffeError(f"--freeze computes each whole image's features once, so --{refused[0]} has no use with it.")
    return _OF_LINEAR_HEADS.get(task.name, {}) if _is_linear(task, run) else _OF_PIXEL_CLASSIFIERS


class _Trainer(NetTrainer):
    def __init__(self, job: Job, run: Run, steps: int, model: TorchModel, precision: str, store: FeatureStore) -> None:
        super().__init__(job, run, steps, model, precision)
        self._store = store

    def batch(self, number: int) -> Batch:
        return self._store.batch(number)

    def logits(self, inputs: torch.Tensor) -> list[torch.Tensor]:
        return [self.net.head(inputs.float())]


class FrozenHead(TorchMethod):
    """A linear head: a classifier's, or that of a segmenter that 0.3.0 began."""

    def new_net(self, run: Run, backbone: Backbone) -> tuple[Net, Record]:
        output_stride = self.params.output_stride or backbone.stride[0]
        description = self.description(backbone, output_stride, backbone.first_as_trained, None)
        return Net(self.start.pretrained, backbone, description), {}

    def head_factor(self) -> float:
        return 1

    def trainer(self, run: Run, schedule: Schedule) -> Trainer:
        net = self.net_of(run)
        store = FeatureStore(self.inputs, run, net, self.precision)
        store.fill()
        net.head.standardise(*statistics(store.values))
        model = TorchModel(net, str(run.folder), self.precision, keeps_feature_maps=True)
        return _Trainer(self.inputs, run, schedule.steps, model, self.precision, store)


def method(job: Job, run: Run, params: Hyperparameters, device: torch.device, precision: str) -> TorchMethod:
    """An earlier run gives only its backbone, as its head is for other features."""
    start = Start(load_start(job, run, params, device).pretrained, head={})
    params = replace(params, rate=params.rate or _LEARNING_RATE)
    return (FrozenHead if _is_linear(job.task, run) else PixelClassifier)(job, params, start, device, precision)
