"""The processes that mpirun has started together. Without it there is one, and MPI is not loaded."""

import os
import sys
import time
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

from ecaffe.errors import EcaffeError

Item = TypeVar("Item")
Result = TypeVar("Result")


def launched() -> int:
    """How many processes the launcher of Open MPI, MPICH or Intel MPI says it has started."""
    stated = os.environ.get("OMPI_COMM_WORLD_SIZE") or os.environ.get("PMI_SIZE") or ""
    return int(stated) if stated.isdecimal() else 1


@cache
def _world() -> Any:
    if launched() == 1:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise EcaffeError("Running under mpirun needs mpi4py. Install ecaffe's extra 'mpi'.") from None
    if MPI.COMM_WORLD.size != launched():
        raise EcaffeError("This mpirun is not of the MPI that mpi4py has loaded. Use that MPI's own mpirun.")
    return MPI.COMM_WORLD


def rank() -> int:
    return int(_world().rank) if _world() else 0


def count() -> int:
    return int(_world().size) if _world() else 1


def gather(value: Item) -> list[Item]:
    """Every rank's value, on every rank; so it also waits for them all."""
    return list(_world().allgather(value)) if _world() else [value]


@cache
def on_this_machine() -> tuple[int, int]:
    """This rank's place among those of its machine, and their number."""
    machines = gather(os.uname().nodename)
    return machines[: rank()].count(machines[rank()]), machines.count(machines[rank()])


def add_up(array: Any) -> None:
    """Replace a NumPy array with its sum over the ranks."""
    if _world():
        from mpi4py import MPI

        _world().Allreduce(MPI.IN_PLACE, array)


def by_first(work: Callable[[], Result]) -> Result:
    """Rank 0 does the work, which writes files, once all are here; all get its result."""
    gather(None)
    result: Any = work() if rank() == 0 else None
    return _world().bcast(result) if _world() else result  # type: ignore[no-any-return]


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
    joined = _world.cache_info().currsize and _world()
    print(f"rank {rank()}: {message}" if joined else message, file=sys.stderr, flush=True)
    if joined:
        time.sleep(0.5)  # mpirun drops the output that it has not passed on yet
        _world().Abort(code)
