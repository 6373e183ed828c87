"""What a supervised run on PyTorch starts from: a timm or transformers backbone, or an earlier run's."""

import hashlib
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import torch

from ecaffe import files
from ecaffe.errors import EcaffeError
from ecaffe.geometry import size_text
from ecaffe.hub import HUB_NAMES
from ecaffe.records import Record
from ecaffe.tasks.segment.scale import Scale
from ecaffe.torch import backbones
from ecaffe.torch.backbones import Pretrained
from ecaffe.torch.inference import loading
from ecaffe.torch.inference.description import Description
from ecaffe.torch.inference.net import Net, Tensors, examined, head_of, read_tensors, require_finite, write_tensors
from ecaffe.torch.phases.grids import Pixel
from ecaffe.torch.pixel_features.last_map import Backbone
from ecaffe.training import heads
from ecaffe.training.hyperparameters import SNAPSHOT_EVERY, Hyperparameters
from ecaffe.training.job import Job
from ecaffe.training.method import Method, Schedule
from ecaffe.training.run import Run


@dataclass
class Start:
    pretrained: Pretrained
    head: Tensors  # an earlier run's, if it fits the data; else empty


def _require_supported(job: Job, params: Hyperparameters) -> None:
    if job.task.name == "age":
        raise EcaffeError("The task 'age' runs on Caffe alone. Leave out --engine and --freeze.")
    if params.head != Hyperparameters.head:
        raise EcaffeError("--head is for the Caffe engine. On PyTorch, --output-stride or --freeze gives finer masks.")
    if params.weights or params.new:
        raise EcaffeError("--weights and --new are for a prototxt. On PyTorch, give the model's folder as --backbone.")
    if job.data.pixel_scale.count != 3 and not (params.freeze and job.task.name == "segment"):
        raise EcaffeError(
            f"{job.folder}: its images have {job.data.pixel_scale.count} bands, and the PyTorch engine takes three. "
            "Choose them with --bands; or use the Caffe engine, which widens the backbone."
        )


def _start_from_run(job: Job, earlier: Run, device: torch.device, by_name: bool) -> Start:
    description = Description.read(earlier.net)
    job.task.require_own_records(description.records, str(earlier.net))
    net = loading.trained_net(earlier, description, device)
    net.pretrained.module.requires_grad_(True)
    if description.hidden:  # its head reads the filter bank too
        return Start(net.pretrained, {})
    order = heads.class_order(job, description.records, description.outputs, by_name)
    if not order:
        job.note(f"The net now scores {job.task.outputs(job.data)} classes of other names, so its head starts afresh.")
        return Start(net.pretrained, {})
    net.head.reorder(order)
    return Start(net.pretrained, net.head.state_dict(prefix="head."))


def load_start(job: Job, run: Run, params: Hyperparameters, device: torch.device) -> Start:
    _require_supported(job, params)
    earlier = Run(params.backbone)
    if earlier.has_net("torch"):
        start = _start_from_run(job, earlier, device, heads.matches_by_name(run))
    elif earlier.has_net("caffe") or Path(params.backbone).is_file():
        raise EcaffeError(
            f"{params.backbone}: the PyTorch engine takes a timm or transformers model, by its hub name "
            "or its folder. Give one, or use --engine caffe."
        )
    else:
        start = Start(backbones.load(HUB_NAMES.get(params.backbone, params.backbone)), {})
        start.pretrained.module.to(device)
        job.data.notes += start.pretrained.notes
    require_finite(start.pretrained.module.state_dict(), params.backbone)
    return start


class TorchMethod(Method):
    engine = "torch"
    inputs: Job

    def __init__(self, job: Job, params: Hyperparameters, start: Start, device: torch.device, precision: str) -> None:
        self.inputs = job
        self.params = params
        self.start = start
        self.device = device
        self.precision = precision
        self.settings = params.settings()

    @cached_property
    def contents(self) -> dict[str, str]:  # type: ignore[override]
        pretrained = self.start.pretrained
        head = hashlib.sha256(b"".join(x.cpu().numpy().tobytes() for x in self.start.head.values()))
        return {
            "start weights": pretrained.digest() + head.hexdigest()[:4],
            "normalisation": files.digest(pretrained.preprocessing.text()),
            "backbone's config": pretrained.config_digest(),
        }

    @abstractmethod
    def new_net(self, run: Run, backbone: Backbone) -> tuple[Net, Record]:
        """Return the net of a new run, and the settings that were worked out for it."""

    @abstractmethod
    def head_factor(self) -> float:
        """Return how many times faster than the learning rate the head learns."""

    def description(self, backbone: Backbone, output_stride: int, first: Pixel, scale: Scale | None) -> Description:
        """Fill in what all methods describe alike. The backbone's first position lies on the pixel `first`."""
        job = self.inputs
        pretrained = self.start.pretrained
        stride = backbone.stride[0]
        return Description(
            task=job.task.name,
            outputs=job.task.outputs(job.data),
            stride=stride,
            output_stride=output_stride,
            crop=self.params.crop,
            frozen=self.params.freeze,
            centre=round(sum(first) / 2, 1),
            longest=self.params.longest,
            records=job.records() | {"preprocessing": pretrained.preprocessing.record()},
            trained_scale=scale,
            asks_library=True,
        )

    @cached_property
    def _backbone(self) -> Backbone:
        return examined(self.start.pretrained, self.params.backbone)

    def write_nets(self, run: Run) -> Record:
        net, settings = self.new_net(run, self._backbone)
        net.description.write(run.net)
        return {"head_rate": self.head_factor(), **settings}

    def write_start(self, run: Run) -> list[Path]:
        description = Description.read(run.net)
        torch.manual_seed(self.params.seed)
        head = self.start.head or head_of(description, self._backbone.channels).state_dict(prefix="head.")
        write_tensors(run.start, head)
        return [*self.start.pretrained.save(run.folder / loading.START_FOLDER), run.start]

    def schedule(self, run: Run, steps: int | None) -> Schedule:
        return Schedule(steps or run.settings()["steps"], SNAPSHOT_EVERY)

    def net_of(self, run: Run) -> Net:
        """Return the run's net at step 0, from its folder."""
        net = loading.net_at_start(run, Description.read(run.net), self.device)
        net.load_tensors(read_tensors(run.start), run.start, "head.")
        if net.features.size:
            size = size_text(net.features.size)
            self.inputs.note(f"The backbone takes {size} only, so it sees each image or crop resized to that.")
        return net
