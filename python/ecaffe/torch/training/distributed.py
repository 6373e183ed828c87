"""The processes that torchrun has started."""

import atexit
import os
import sys
from typing import Any, TypeVar

import torch
import torch.distributed as distributed

from ecaffe import ranks

Item = TypeVar("Item")


class TorchWorld:
    """Gloo carries what is on the host, and NCCL what is on the GPUs."""

    def __init__(self) -> None:
        has_nccl = torch.cuda.is_available() and distributed.is_nccl_available()
        distributed.init_process_group("cpu:gloo,cuda:nccl" if has_nccl else "gloo")
        self._host = distributed.new_group(backend="gloo")
        atexit.register(self._leave)

    def gather(self, value: Item) -> list[Item]:
        values = [value] * ranks.count()
        distributed.all_gather_object(values, value, self._host)
        return values

    def add_up(self, array: Any) -> None:
        distributed.all_reduce(torch.from_numpy(array), group=self._host)

    def abort(self, code: int) -> None:
        sys.stdout.flush()
        os._exit(code)  # torchrun then stops the others

    def _leave(self) -> None:
        distributed.barrier(self._host)
        distributed.destroy_process_group()


def add_up_gradients(parameters: list[torch.nn.Parameter]) -> None:
    """In one buffer. A parameter that the loss does not reach has no gradient, on any rank."""
    gradients = [parameter.grad for parameter in parameters if parameter.grad is not None]
    flat = torch.cat([gradient.flatten() for gradient in gradients])
    if ranks.by_torchrun():
        distributed.all_reduce(flat)
    else:
        flat = flat.cpu()
        ranks.add_up(flat.numpy())
    for gradient, total in zip(gradients, flat.split([gradient.numel() for gradient in gradients])):
        gradient.copy_(total.view(gradient.shape))
