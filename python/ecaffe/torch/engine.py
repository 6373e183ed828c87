"""The PyTorch engine."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

from ecaffe import files, ranks
from ecaffe.errors import EcaffeError
from ecaffe.files import AnyPath
from ecaffe.geometry import size_text
from ecaffe.hub import HUB_NAMES
from ecaffe.images.preprocessing import Preprocessing
from ecaffe.records import Record
from ecaffe.tasks.task import SomeTask
from ecaffe.torch import backbones
from ecaffe.torch.backbones import Pretrained
from ecaffe.torch.inference import net as nets
from ecaffe.torch.inference.description import Description
from ecaffe.torch.inference.model import TorchModel
from ecaffe.torch.inference.net import Net, Tensors
from ecaffe.torch.pixel_features.module import checked_density
from ecaffe.torch.training.trainer import RESULT_FOLDER, TorchTrainer
from ecaffe.training.engine import Needs, Schedule, Start, Trainer
from ecaffe.training.job import Job
from ecaffe.training.recipe import HEAD_RATE, RATE, SNAPSHOT_EVERY, Recipe
from ecaffe.training.run import Run

START_FOLDER = "start"
FROZEN_RATE = 1e-2
_SLOWER_FOR_ATTENTION = 10  # a transformer forgets what it knew at a CNN's rate; its head keeps the same pace


def _require_fitting(job: Job, recipe: Recipe) -> None:
    if job.task.name == "age":
        raise EcaffeError("The task 'age' runs on Caffe alone. Leave out --engine and --freeze.")
    if recipe.head != Recipe.head:
        raise EcaffeError("--head is for the Caffe engine. On PyTorch, --output-stride or --freeze gives finer masks.")
    if recipe.weights or recipe.new:
        raise EcaffeError("--weights and --new are for a prototxt. On PyTorch, give the model's folder as --backbone.")
    if job.data.pixel_scale.count != 3:
        raise EcaffeError(
            f"{job.folder}: its images have {job.data.pixel_scale.count} bands, and the PyTorch engine takes three. "
            "Choose them with --bands; or use the Caffe engine, which widens the backbone."
        )


def _has_attention(module: torch.nn.Module) -> bool:
    return any("attention" in type(part).__name__.lower() for part in module.modules())


def _digest(pretrained: Pretrained, head: Tensors) -> str:
    return (
        pretrained.digest() + hashlib.sha256(b"".join(x.cpu().numpy().tobytes() for x in head.values())).hexdigest()[:4]
    )


class TorchEngine:
    name = "torch"

    def __init__(self, named: str, precision: str | None = None) -> None:
        """With no `precision`, training on a GPU that has bfloat16 is mixed, and all else is in float32."""
        device = torch.device(named)
        self._device, self.precision = device, precision or "float32"
        has_bfloat16 = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
        self._training_precision = precision or ("bfloat16" if has_bfloat16 else "float32")
        if device.type == "cuda":
            torch.cuda.set_device(device)

    def device(self) -> str:
        on_cpu = self._device.type == "cpu"
        named = f"{torch.get_num_threads()} threads" if on_cpu else torch.cuda.get_device_name(self._device)
        return f"{self._device}, {named}; PyTorch"

    def training_device(self) -> str:
        return self.device() + "; it trains in mixed bfloat16 (--precision)" * (self._training_precision == "bfloat16")

    def recipes(self, task: SomeTask) -> tuple[str, ...]:
        return ("phases", "paper") if task.name == "segment" else ("paper",)

    def needs(self, job: Job, run: Run, recipes: Sequence[Recipe]) -> list[Needs]:
        """A module's memory is known only once it runs."""
        return []

    def _net(self, run: Run, description: Description) -> Net:
        """With the backbone's weights of step 0."""
        folder = next((x for x in (run.folder / START_FOLDER, run.folder / RESULT_FOLDER) if x.is_dir()), None)
        damaged = run.damaged(run.written("start")) if run.record_file.exists() else []
        if folder is None or damaged:
            raise EcaffeError(
                f"{next(iter(damaged), run.folder / START_FOLDER)}: it is missing or damaged. Run the training "
                "command again, which writes it anew."
            )
        pretrained = backbones.load(str(folder))
        pretrained.module.to(self._device)
        return Net(pretrained, nets.examined(pretrained, folder), description)

    def _source(self, job: Job, recipe: Recipe) -> tuple[Pretrained, Tensors]:
        """The backbone; and a head, if it is a run's whose head fits."""
        earlier = Run(recipe.backbone)
        if earlier.engine != self.name:
            if earlier.net.exists() or Path(recipe.backbone).is_file():
                raise EcaffeError(
                    f"{recipe.backbone}: the PyTorch engine takes a timm or transformers model, by its hub name "
                    "or its folder. Give one, or use --engine caffe."
                )
            loaded = backbones.load(HUB_NAMES.get(recipe.backbone, recipe.backbone))
            loaded.module.to(self._device)
            job.data.notes += loaded.notes
            return loaded, {}
        net = self.model(job.task, earlier).net
        net.pretrained.module.requires_grad_(True)
        if net.description.outputs != job.task.outputs(job.data):
            job.note(f"The net now scores {job.task.outputs(job.data)} classes, so its head starts afresh.")
            return net.pretrained, {}
        return net.pretrained, {} if recipe.freeze else net.head.state_dict(prefix="head.")

    def _described(self, job: Job, recipe: Recipe, pretrained: Pretrained) -> Net:
        backbone = nets.examined(pretrained, recipe.backbone)
        stride = backbone.stride[0]
        mean, std = (tuple(round(255 * x, 6) for x in numbers) for numbers in (pretrained.mean, pretrained.std))
        has_phases = recipe.freeze and job.task.name == "segment"
        description = Description(
            task=job.task.name,
            outputs=job.task.outputs(job.data),
            stride=stride,
            output_stride=recipe.output_stride or (stride // checked_density(backbone, None) if has_phases else stride),
            crop=recipe.crop,
            frozen=recipe.freeze,
            centre=nets.centre_of(backbone) if job.task.name == "segment" and not recipe.freeze else (stride - 1) / 2,
            longest=recipe.longest,
            records=job.records() | {"preprocessing": Preprocessing("RGB", mean, std).record()},
        )
        return Net(pretrained, backbone, description)

    def start(self, job: Job, run: Run, recipe: Recipe) -> Start:
        _require_fitting(job, recipe)
        pretrained, head = self._source(job, recipe)
        nets.require_finite(pretrained.module.state_dict(), recipe.backbone)
        slower = _SLOWER_FOR_ATTENTION if _has_attention(pretrained.module) else 1
        recipe = replace(recipe, rate=recipe.rate or (FROZEN_RATE if recipe.freeze else RATE / slower))
        if recipe.output_stride and not recipe.freeze:
            stored = run.settings().get("recipe") if run.is_started else None
            recipe = replace(recipe, recipe=recipe.recipe or stored or self.recipes(job.task)[0])
        made: list[Net] = []

        def net() -> Net:
            made[:] = made or [self._described(job, recipe, pretrained)]
            return made[0]

        def write_nets() -> Record:
            net().description.write(run.net)
            return {"head_rate": 1 if recipe.freeze else HEAD_RATE * slower}

        def write_weights() -> list[Path]:
            nets.write_tensors(run.start, head or net().head.state_dict(prefix="head."))
            return [*pretrained.save_as(run.folder / START_FOLDER), run.start]

        contents = {
            "start weights": _digest(pretrained, head),
            "normalisation": files.digest(f"{pretrained.mean} {pretrained.std}"),
        }
        return Start(recipe.settings(), contents, write_nets, write_weights)

    def extend(self, run: Run, steps: int) -> None:
        """The record alone holds the number."""

    def schedule(self, job: Job, run: Run) -> Schedule:
        return Schedule(run.settings()["steps"], SNAPSHOT_EVERY)

    def trainer(self, job: Job, run: Run, schedule: Schedule) -> Trainer:
        net = self._net(run, Description.read(run.net))
        net.load_tensors(nets.read_tensors(run.start), run.start, "head.")
        if size := net.features.size:
            job.note(f"The backbone takes {size_text(size)} only, so it sees each image or crop resized to that.")
        return TorchTrainer(job, run, schedule, net, self._training_precision)

    def model(
        self, task: SomeTask, run: Run, output_stride: int | None = None, weights: AnyPath | None = None
    ) -> TorchModel:
        description = Description.read(run.net)
        net = self._net(run, replace(description, output_stride=output_stride or description.output_stride))
        net.load_tensors(nets.read_tensors(weights or run.weights), weights or run.weights)
        model = TorchModel(net, str(run.net), self.precision)
        task.require_own(model)
        return model

    def stride(self, run: Run) -> int:
        return Description.read(run.net).output_stride

    def _write_dpoa(self, dense: Run, original: Run, out: Run) -> None:
        net = self._net(dense, Description.read(original.net))
        net.load_tensors(nets.read_tensors(dense.weights), dense.weights)
        net.pretrained.save_as(out.folder / RESULT_FOLDER)
        nets.write_tensors(out.weights, net.tensors())
        net.description.write(out.net)

    def copy_back(self, dense: Run, original: Run, out: Run) -> None:
        ranks.by_first(partial(self._write_dpoa, dense, original, out))
