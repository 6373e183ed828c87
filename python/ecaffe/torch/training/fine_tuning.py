"""Fine-tuning on PyTorch: the backbone and its head learn together from random crops, original or dense."""

from dataclasses import replace
from pathlib import Path

import torch

from ecaffe.records import Record
from ecaffe.tasks.sampling import Batch, Sampler
from ecaffe.tasks.segment.scale import Scale
from ecaffe.tasks.task import SomeTask
from ecaffe.torch.inference.loading import RESULT_FOLDER
from ecaffe.torch.inference.model import TorchModel
from ecaffe.torch.inference.net import Net
from ecaffe.torch.pixel_features.last_map import Backbone
from ecaffe.torch.training.method import TorchMethod, load_start
from ecaffe.torch.training.trainer import NetTrainer
from ecaffe.training.hyperparameters import HEAD_RATE, RATE, Hyperparameters
from ecaffe.training.job import Job
from ecaffe.training.method import Schedule, Trainer
from ecaffe.training.run import Run

_SLOWER_FOR_ATTENTION = 10  # a transformer forgets what it knew at a CNN's learning rate; its head keeps the pace


def recipes(task: SomeTask) -> tuple[str, ...]:
    """The losses of a dense net; the first is the default."""
    return ("phases", "paper") if task.name == "segment" else ("paper",)


def _slowdown(module: torch.nn.Module) -> int:
    has_attention = any("attention" in type(part).__name__.lower() for part in module.modules())
    return _SLOWER_FOR_ATTENTION if has_attention else 1


class _Trainer(NetTrainer):
    def __init__(self, job: Job, run: Run, steps: int, model: TorchModel, precision: str) -> None:
        super().__init__(job, run, steps, model, precision)
        self._sampler = Sampler(job.data, self.sampling, job.task.sample)

    def batch(self, number: int) -> Batch:
        return self._sampler(number)

    def logits(self, inputs: torch.Tensor) -> list[torch.Tensor]:
        net = self.net
        if net.description.task != "segment":
            return [net(inputs)[..., None, None]]
        if self.params.recipe == "phases":
            return net.phase_logits(net.feature_map(inputs), inputs.shape[2:])
        return [net(inputs)]

    def write_result(self) -> list[Path]:
        """The backbone is also saved as its own library saves it."""
        backbone_files = self.net.pretrained.save(self.run.folder / RESULT_FOLDER)
        return backbone_files + super().write_result()


class FineTuning(TorchMethod):
    def new_net(self, run: Run, backbone: Backbone) -> tuple[Net, Record]:
        crop = self.params.crop
        # A backbone of one size would squash a whole image to that of a crop.
        scale = Scale(fixed=(crop, crop)) if backbone.size and self.inputs.task.name == "segment" else None
        description = self.description(backbone, self.params.output_stride or backbone.stride[0], backbone.first, scale)
        return Net(self.start.pretrained, backbone, description), {}

    def head_factor(self) -> float:
        return HEAD_RATE * _slowdown(self.start.pretrained.module)

    def trainer(self, run: Run, schedule: Schedule) -> Trainer:
        model = TorchModel(self.net_of(run), str(run.folder), self.precision)
        return _Trainer(self.inputs, run, schedule.steps, model, self.precision)


def method(job: Job, run: Run, params: Hyperparameters, device: torch.device, precision: str) -> FineTuning:
    start = load_start(job, run, params, device)
    params = replace(params, rate=params.rate or RATE / _slowdown(start.pretrained.module))
    if params.output_stride:
        stored = run.settings().get("recipe") if run.is_started else None
        params = replace(params, recipe=params.recipe or stored or recipes(job.task)[0])
    return FineTuning(job, params, start, device, precision)
