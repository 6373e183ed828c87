"""Threads that read ahead for a generator."""

from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor  # noqa: TID251
from contextlib import contextmanager


@contextmanager
def workers(count: int) -> Iterator[Executor]:
    """A pool that is left without waiting for its threads.

    A data layer's generator is closed by the garbage collector, which may run while `threading` holds a lock of
    its own. To join a thread then would hang the process."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
