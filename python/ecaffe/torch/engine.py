"""The PyTorch engine."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch

from ecaffe import ranks
from ecaffe.files import AnyPath
from ecaffe.tasks.task import SomeTask
from ecaffe.torch.inference import loading
from ecaffe.torch.inference.description import Description
from ecaffe.torch.inference.model import TorchModel
from ecaffe.torch.inference.net import write_tensors
from ecaffe.torch.training import fine_tuning, frozen_head
from ecaffe.training.engine import Needs
from ecaffe.training.hyperparameters import Hyperparameters
from ecaffe.training.job import Job
from ecaffe.training.method import Method
from ecaffe.training.run import Run


class TorchEngine:
    name = "torch"

    def __init__(self, device: str, precision: str | None = None) -> None:
        """With no `precision`, training on a GPU that has bfloat16 is mixed, and all else is in float32."""
        self.precision = precision or "float32"
        self._device = torch.device(device)
        on_gpu = self._device.type == "cuda"
        has_bfloat16 = on_gpu and torch.cuda.is_bf16_supported(including_emulation=False)
        self._training_precision = precision or ("bfloat16" if has_bfloat16 else "float32")
        if on_gpu:
            torch.cuda.set_device(self._device)

    def device(self) -> str:
        on_cpu = self._device.type == "cpu"
        named = f"{torch.get_num_threads()} threads" if on_cpu else torch.cuda.get_device_name(self._device)
        return f"{self._device}, {named}; PyTorch"

    def training_device(self) -> str:
        if self._training_precision == "bfloat16":
            return f"{self.device()}; it trains in mixed bfloat16 (--precision)"
        return self.device()

    def recipes(self, task: SomeTask) -> tuple[str, ...]:
        return fine_tuning.recipes(task)

    def method(self, job: Job, run: Run, params: Hyperparameters) -> Method:
        if params.freeze:
            return frozen_head.method(job, run, params, self._device, self._training_precision)
        return fine_tuning.method(job, run, params, self._device, self._training_precision)

    def needs(self, job: Job, run: Run, each: Sequence[Hyperparameters]) -> list[Needs]:
        """A module's memory is known only once it runs."""
        return []

    def task_of(self, run: Run) -> str:
        return Description.read(run.net).task

    def model(
        self, task: SomeTask, run: Run, output_stride: int | None = None, weights: AnyPath | None = None
    ) -> TorchModel:
        description = Description.read(run.net)
        task.require_own_records(description.records, str(run.net))
        if output_stride:
            description = replace(description, output_stride=output_stride)
        net = loading.trained_net(run, description, self._device, weights)
        return TorchModel(net, str(run.net), self.precision)

    def stride(self, run: Run) -> int:
        return Description.read(run.net).output_stride

    def _write_dpoa(self, dense: Run, original: Run, out: Run) -> None:
        net = loading.trained_net(dense, Description.read(original.net), self._device)
        net.pretrained.save(out.folder / loading.RESULT_FOLDER)
        write_tensors(out.weights, net.tensors())
        net.description.write(out.net)

    def copy_back(self, dense: Run, original: Run, out: Run) -> None:
        ranks.by_first(partial(self._write_dpoa, dense, original, out))
