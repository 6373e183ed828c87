"""What fine-tuning and a frozen head share: a backbone under a head, a loss on labels, and the optimizer."""

import math
from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path

import torch

from ecaffe import ranks
from ecaffe.errors import EcaffeError
from ecaffe.tasks.model import Model
from ecaffe.tasks.sampling import Batch, pass_seed
from ecaffe.torch.devices import computing
from ecaffe.torch.inference.model import TorchModel
from ecaffe.torch.inference.net import Net, write_tensors
from ecaffe.torch.training import snapshots
from ecaffe.torch.training.distributed import add_up_gradients
from ecaffe.torch.training.losses import Criterion
from ecaffe.training.hyperparameters import POLY_POWER, Hyperparameters
from ecaffe.training.job import Job
from ecaffe.training.method import SupervisedTrainer, UnreadableSnapshot
from ecaffe.training.run import Run

_LESS_MEMORY = "Use a smaller --crop or --batch."


def _optimizer(net: Net, params: Hyperparameters, head_factor: float) -> torch.optim.Optimizer:
    """As in Caffe's nets, the head's bias learns twice as fast as its weights. Biases and norms do not decay."""
    learned = [parameter for parameter in net.pretrained.module.parameters() if parameter.requires_grad]
    groups = [
        {"params": [x for x in learned if x.dim() > 1], "share": 1, "weight_decay": params.decay},
        {"params": [x for x in learned if x.dim() <= 1], "share": 1, "weight_decay": 0},
        {
            "params": [x for x in net.head.parameters() if x.dim() > 1],
            "share": head_factor,
            "weight_decay": params.decay,
        },
        {"params": [x for x in net.head.parameters() if x.dim() == 1], "share": 2 * head_factor, "weight_decay": 0},
    ]
    return {"adam": torch.optim.Adam, "adamw": torch.optim.AdamW}[params.optimizer](groups, foreach=True)


class NetTrainer(SupervisedTrainer):
    def __init__(self, job: Job, run: Run, steps: int, model: TorchModel, precision: str) -> None:
        self.run = run
        self.net = model.net
        self.settings = run.settings()
        self.params = Hyperparameters.stored_in(self.settings)
        self.sampling = job.sampling(self.params, self.net.description.records["preprocessing"])
        self._steps = steps
        self._model = model
        self._precision = precision
        self._device = self.net.head.mean.device
        ignored = self.sampling.ignore_label if job.task.name == "segment" else -1
        self._criterion = Criterion(self.params.loss, list(self.params.class_weights), ignored, self._device)
        self._optimizer = _optimizer(self.net, self.params, self.settings["head_rate"])

    @abstractmethod
    def logits(self, inputs: torch.Tensor) -> list[torch.Tensor]:
        """Return one or more predictions, each batch x classes x height x width. The loss is the mean of theirs."""

    def _set_learning_rate(self, number: int) -> None:
        done = number / self._steps
        is_cosine = self.params.schedule == "cosine"
        falling = (1 + math.cos(math.pi * done)) / 2 if is_cosine else (1 - done) ** POLY_POWER
        warming = min((number + 1) / self.settings["warm_up"], 1)
        for group in self._optimizer.param_groups:
            group["lr"] = self.settings["rate"] * group["share"] * falling * warming

    def step(self, number: int, batches: Iterator[Batch]) -> float:
        inputs, targets = (torch.from_numpy(values).to(self._device) for values in next(batches))
        labels = targets[:, 0].long()  # batch x height x width
        self._set_learning_rate(number)
        self.net.train()
        self._optimizer.zero_grad()
        torch.manual_seed(pass_seed(self.params.seed, number, ranks.rank(), ranks.count()))

        with computing(self._device, self._precision, self.run.folder, _LESS_MEMORY):
            losses = [self._criterion(logits.float(), labels) for logits in self.logits(inputs)]
        without_autocast = "float32" if self._precision == "float32" else "tf32"
        with computing(self._device, without_autocast, self.run.folder, _LESS_MEMORY):
            loss = torch.stack(losses).mean() * self._criterion.share(labels)
            loss.backward()
            if ranks.count() > 1:
                add_up_gradients([x for group in self._optimizer.param_groups for x in group["params"]])
            self._optimizer.step()
        return float(loss.detach())

    def is_finite(self) -> bool:
        return all(bool(x.isfinite().all()) for x in self.net.tensors().values())

    def save(self, step: int) -> list[Path]:
        state = {"weights": self.net.tensors(), "optimizer": self._optimizer.state_dict()}
        return snapshots.write(self.run, step, state)

    def restore(self, snapshot: list[Path]) -> None:
        state = snapshots.read(snapshot[0])
        try:
            self.net.load_tensors(state["weights"], snapshot[0])
        except EcaffeError:
            raise UnreadableSnapshot from None
        self._optimizer.load_state_dict(state["optimizer"])

    def write_weights(self, path: Path) -> None:
        write_tensors(path, self.net.tensors())

    def write_result(self) -> list[Path]:
        self.write_weights(self.run.weights)
        return [self.run.weights]

    def model(self) -> Model:
        return self._model

    def how_to_slow_down(self) -> str:
        return f"Start a run with a lower --rate than {self.settings['rate']:g}, in a new folder."
