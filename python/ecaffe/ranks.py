"""The processes that mpirun or torchrun has started together. Without them there is one, and neither is loaded."""

import os
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, Protocol, TypeVar

from ecaffe.errors import EcaffeError

Item = TypeVar("Item")
Result = TypeVar("Result")


class World(Protocol):
    def gather(self, value: Item) -> list[Item]: ...

    def add_up(self, array: Any) -> None: ...

    def abort(self, code: int) -> None: ...


class _Mpi:
    def __init__(self) -> None:
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError):
            raise EcaffeError("Running under mpirun needs mpi4py. Install ecaffe's extra 'mpi'.") from None
        if MPI.COMM_WORLD.size != count():
            raise EcaffeError("This mpirun is not of the MPI that mpi4py has loaded. Use that MPI's own mpirun.")
        self._all = MPI.COMM_WORLD
        self._in_place = MPI.IN_PLACE

    def gather(self, value: Item) -> list[Item]:
        return list(self._all.allgather(value))

    def add_up(self, array: Any) -> None:
        self._all.Allreduce(self._in_place, array)

    def abort(self, code: int) -> None:
        time.sleep(0.5)  # mpirun drops the output that it has not passed on yet
        self._all.Abort(code)


_joined: list[World] = []


def by_torchrun() -> bool:
    return "TORCHELASTIC_RUN_ID" in os.environ


def _stated(mpi_names: Sequence[str], torchrun_name: str, default: int) -> int:
    """The names are those of Open MPI, and of MPICH and Intel MPI."""
    values = [os.environ.get(name, "") for name in ([torchrun_name] if by_torchrun() else mpi_names)]
    return next((int(value) for value in values if value.isdecimal()), default)


def count() -> int:
    return _stated(("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"), "WORLD_SIZE", 1)


def rank() -> int:
    return _stated(("OMPI_COMM_WORLD_RANK", "PMI_RANK"), "RANK", 0) if count() > 1 else 0


def join(make: Callable[[], World] = _Mpi) -> World:
    """The first call decides how the processes talk."""
    if not _joined:
        _joined.append(make())
    return _joined[0]


def gather(value: Item) -> list[Item]:
    """Every rank's value, on every rank; so it also waits for them all."""
    return join().gather(value) if count() > 1 else [value]


@cache
def on_this_machine() -> tuple[int, int]:
    """This rank's place among those of its machine, and their number."""
    machines = gather(os.uname().nodename)
    return machines[: rank()].count(machines[rank()]), machines.count(machines[rank()])


def add_up(array: Any) -> None:
    """Replace a NumPy array with its sum over the ranks."""
    if count() > 1:
        join().add_up(array)


def by_first(work: Callable[[], Result]) -> Result:
    """Rank 0 does the work, which writes files, once all are here; all get its result."""
    gather(None)
    return gather([work()] if rank() == 0 else [])[0][0]


def shared_out(
    items: Sequence[Item], work: Callable[[Item], Result], progress: Callable[[int, int], None]
) -> list[Result]:
    """work(item) for every item, in order; each rank does its share."""
    mine = []
    for index in range(rank(), len(items), count()):
        mine.append(work(items[index]))
        progress(min(index + count(), len(items)), len(items))
    shares = gather(mine)
    return [shares[index % count()][index // count()] for index in range(len(items))]


def fail(message: str, code: int) -> None:
    """Print the message, and stop the other ranks, which would wait for this one for ever."""
    print(f"rank {rank()}: {message}" if _joined else message, file=sys.stderr, flush=True)
    for world in _joined:
        world.abort(code)
