"""A PyTorch net in training."""

import math
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path

import torch

from ecaffe import files, ranks
from ecaffe.errors import EcaffeError
from ecaffe.tasks.model import Model
from ecaffe.tasks.sampling import Batch, Sampler, pass_seed
from ecaffe.torch.inference.model import TorchModel, computing
from ecaffe.torch.inference.net import Net, write_tensors
from ecaffe.torch.training.distributed import add_up_gradients
from ecaffe.torch.training.feature_store import FeatureStore
from ecaffe.torch.training.losses import Criterion
from ecaffe.training.engine import Schedule, UnreadableSnapshot
from ecaffe.training.job import Job
from ecaffe.training.recipe import POLY_POWER, Recipe
from ecaffe.training.run import Run

RESULT_FOLDER = "backbone"


def _optimizer(net: Net, recipe: Recipe, head_rate: float) -> torch.optim.Optimizer:
    """As in Caffe's nets, the head's bias learns twice as fast as its weights. Biases and norms do not decay."""
    learned = [parameter for parameter in net.pretrained.module.parameters() if parameter.requires_grad]
    groups = [
        {"params": [x for x in learned if x.dim() > 1], "share": 1, "weight_decay": recipe.decay},
        {"params": [x for x in learned if x.dim() <= 1], "share": 1, "weight_decay": 0},
        {"params": [net.head.weight], "share": head_rate, "weight_decay": recipe.decay},
        {"params": [net.head.bias], "share": 2 * head_rate, "weight_decay": 0},
    ]
    return {"adam": torch.optim.Adam, "adamw": torch.optim.AdamW}[recipe.optimizer](groups, foreach=True)


class TorchTrainer:
    def __init__(self, job: Job, run: Run, schedule: Schedule, net: Net, precision: str) -> None:
        settings = run.settings()
        recipe = Recipe(**{field.name: settings[field.name] for field in fields(Recipe) if field.name != "new"})
        self._run, self._net, self._recipe, self._precision = run, net, recipe, precision
        self._steps, self._warm_up, self._rate = schedule.steps, settings["warm_up"], settings["rate"]
        self._device = net.head.weight.device
        sampling = job.sampling(recipe, net.description.records["preprocessing"])
        self._criterion = Criterion(
            recipe.loss,
            list(recipe.class_weights),
            sampling.ignore_label if job.task.name == "segment" else -1,
            self._device,
        )
        if recipe.freeze:
            store = FeatureStore(job, run, net, precision)
            net.head.mean[:, 0, 0], net.head.spread[:, 0, 0] = store.statistics()
            self._batches = store.batch
        else:
            self._batches = Sampler(job.data, sampling, job.task.sample).__call__
        self._optimizer = _optimizer(net, recipe, settings["head_rate"])
        self._model = TorchModel(net, str(run.folder), precision, keeps_cells=recipe.freeze)

    def batch(self, number: int) -> Batch:
        return self._batches(number)

    def _set_rate(self, number: int) -> None:
        done = number / self._steps
        decay = (1 + math.cos(math.pi * done)) / 2 if self._recipe.schedule == "cosine" else (1 - done) ** POLY_POWER
        for group in self._optimizer.param_groups:
            group["lr"] = self._rate * group["share"] * decay * min((number + 1) / self._warm_up, 1)

    def _predictions(self, x: torch.Tensor) -> list[torch.Tensor]:
        """The loss is the mean of theirs."""
        net = self._net
        if self._recipe.freeze:
            return [net.head(x.float())]
        cells = net.cells(x)
        if net.description.task != "segment":
            return [net.scores(cells, x)[..., None, None]]
        return net.phase_scores(cells, x.shape[2:]) if self._recipe.recipe == "phases" else [net.scores(cells, x)]

    def step(self, number: int, batches: Iterator[Batch]) -> float:
        x, y = (torch.from_numpy(values).to(self._device) for values in next(batches))
        labels = y[:, 0].long()
        self._set_rate(number)
        self._net.train()
        self._optimizer.zero_grad()
        torch.manual_seed(pass_seed(self._recipe.seed, number, ranks.rank(), ranks.count()))
        advice = "Use a smaller --crop or --batch."
        with computing(self._device, self._precision, self._run.folder, advice):
            losses = [self._criterion(scores.float(), labels) for scores in self._predictions(x)]
        without_autocast = "float32" if self._precision == "float32" else "tf32"
        with computing(self._device, without_autocast, self._run.folder, advice):
            loss = torch.stack(losses).mean() * self._criterion.share(labels)
            loss.backward()
            if ranks.count() > 1:
                add_up_gradients([x for group in self._optimizer.param_groups for x in group["params"]])
            self._optimizer.step()
        return float(loss.detach())

    def is_finite(self) -> bool:
        return all(bool(x.isfinite().all()) for x in self._net.tensors().values())

    def save(self, step: int) -> list[Path]:
        path = self._run.snapshots / f"step_iter_{step}.pt"
        with files.replacing(path) as partial, partial.open("wb") as file:
            try:
                torch.save({"weights": self._net.tensors(), "optimizer": self._optimizer.state_dict()}, file)
            except RuntimeError:  # what its zip writer makes of an OSError
                raise OSError("the disk is full") from None
        return [path]

    def restore(self, snapshot: list[Path]) -> None:
        stored = torch.load(snapshot[0], self._device, weights_only=True)
        try:
            self._net.load_tensors(stored["weights"], snapshot[0])
        except EcaffeError:
            raise UnreadableSnapshot from None
        self._optimizer.load_state_dict(stored["optimizer"])

    def write_weights(self, path: Path) -> None:
        write_tensors(path, self._net.tensors())

    def write_extras(self) -> list[Path]:
        """The backbone, as its own library saves it."""
        return [] if self._recipe.freeze else self._net.pretrained.save_as(self._run.folder / RESULT_FOLDER)

    def model(self) -> Model:
        return self._model

    def how_to_slow_down(self) -> str:
        return f"Start a run with a lower --rate than {self._rate:g}, in a new folder."
