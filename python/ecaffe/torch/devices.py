"""PyTorch's device, its precision, and what it raises when memory runs out."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ecaffe.devices import gpu_index, thread_count
from ecaffe.errors import OutOfMemory


def _count_gpus() -> tuple[int, str]:
    count = torch.cuda.device_count()
    return count, f"PyTorch sees {count} GPUs here"


def set_device(device: str, threads: int | None) -> torch.device:
    """As `ecaffe.set_device` describes."""
    index = gpu_index(device, _count_gpus)
    threads = thread_count(threads, torch.get_num_threads())
    if threads:
        torch.set_num_threads(threads)
    return torch.device("cpu" if index is None else f"cuda:{index}")


@contextmanager
def reporting_memory(what: object, advice: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise OutOfMemory(what, advice) from None
    except RuntimeError as error:  # the CPU's allocator raises no subclass
        if not isinstance(error, torch.OutOfMemoryError) and "allocate" not in str(error):
            raise
        raise OutOfMemory(what, advice) from None


@contextmanager
def float32_as(precision: str) -> Iterator[None]:
    """By default a GPU rounds the factors of a convolution to TF32. 'float32' turns that off."""
    backends: list[Any] = [torch.backends.cuda.matmul, torch.backends.cudnn.conv]
    before = [backend.fp32_precision for backend in backends]
    try:
        for backend in backends:
            backend.fp32_precision = "ieee" if precision == "float32" else "tf32"
        yield
    finally:
        for backend, value in zip(backends, before):
            backend.fp32_precision = value


@contextmanager
def computing(device: torch.device, precision: str, what: object, advice: str) -> Iterator[None]:
    """Compute in mixed precision, if that is bfloat16."""
    is_mixed = precision == "bfloat16"
    with float32_as(precision), reporting_memory(what, advice), torch.autocast(device.type, torch.bfloat16, is_mixed):
        yield
