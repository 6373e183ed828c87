"""Which processor or GPU a process takes, and how many threads. Both engines follow these rules."""

import os
import re
from collections.abc import Callable

from ecaffe import ranks
from ecaffe.errors import EcaffeError

GpuCount = Callable[[], tuple[int, str]]  # how many GPUs an engine sees, and why if it sees none


def gpu_index(device: str, count_gpus: GpuCount) -> int | None:
    """Return the GPU that 'auto', 'cpu' or 'cuda:N' means for this rank, or None for the CPU.

    The ranks of one machine take its GPUs in turn: under cuda:2, the second rank gets cuda:3.
    """
    if device == "auto":
        device = os.environ.get("ECAFFE_DEVICE") or device
    match = re.fullmatch(r"auto|cpu|cuda(?::([0-9]{1,4}))?", device)
    if not match:
        raise EcaffeError(f"There is no device '{device}'. Give auto, cpu or cuda:N.")
    if device == "cpu":
        return None

    local_rank = ranks.on_this_machine()[0]
    count, reason = count_gpus()
    if device == "auto":
        return local_rank % count if count else None
    index = int(match[1] or 0) + local_rank
    if index >= count:
        raise unusable(index, reason or f"the last GPU here is cuda:{count - 1}")
    return index


def unusable(index: int, reason: object) -> EcaffeError:
    return EcaffeError(f"Cannot use cuda:{index}: {reason}. --device cpu works without it.")


def thread_count(wanted: int | None, present: int) -> int | None:
    """Return the number of threads to set, or None to keep the `present` one. A machine's ranks share its cores."""
    if wanted is not None and wanted < 1:
        raise EcaffeError(f"threads is {wanted}. Give 1 or more.")
    local_ranks = ranks.on_this_machine()[1]
    if wanted or local_ranks == 1 or "OMP_NUM_THREADS" in os.environ:
        return wanted
    share = (os.cpu_count() or 1) // local_ranks
    return max(min(present, share), 1)
