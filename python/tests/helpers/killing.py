"""Run as a program: kills an ecaffe command at several of its writes, and lets it finish each time.

The arguments are the command, without --out. The results are in unbroken/ and killed-N/. Every attempt is a forked
child, so that the libraries are imported once.
"""

import contextlib
import os
import signal
import sys
from pathlib import Path

import numpy as np

from ecaffe.cli import main
from ecaffe.images import charts

KILLS = 5


def snapshot_often(command):
    if "caffe" in command:
        from ecaffe.caffe.training import fine_tuning

        fine_tuning.SNAPSHOT_EVERY = 2
        return
    sys.modules["caffe"] = None  # the PyTorch engine must not need it
    import torch._dynamo  # noqa: F401  the optimizers import it, slowly
    from transformers import Dinov2Model  # noqa: F401

    from ecaffe.torch.training import method, refining

    method.SNAPSHOT_EVERY = 2
    refining.SECONDS_BETWEEN_SNAPSHOTS = 1e-9


def attempt(command, out, kill_at=None):
    """Return the exit code. The file 'writes' gets a byte for each file that the command has put on disk."""
    child = os.fork()
    if child:
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    writes = os.open("writes", os.O_WRONLY | os.O_CREAT | os.O_TRUNC)

    def fsync(descriptor):
        if os.fstat(writes).st_size == kill_at:
            os.kill(os.getpid(), signal.SIGKILL)
        os.write(writes, b".")

    os.fsync = fsync
    code = 1
    with contextlib.suppress(BaseException):
        code = main([*command, "--out", out])
    os._exit(code)


if __name__ == "__main__":
    command = [*sys.argv[1:], "--threads", "1"]
    snapshot_often(command)
    charts.curves = lambda *_: np.zeros((2, 2, 3), np.uint8)
    assert attempt(command, "unbroken") == 0
    for write in np.linspace(1, Path("writes").stat().st_size - 1, KILLS).astype(int):
        assert attempt(command, f"killed-{write}", kill_at=write) == -signal.SIGKILL
        assert attempt(command, f"killed-{write}") == 0
