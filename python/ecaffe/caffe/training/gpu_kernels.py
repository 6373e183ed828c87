"""kernels.json: the GPU kernels that a run has chosen. They round differently, so a resumed run takes the same."""

import json
from contextlib import suppress

import caffe

from ecaffe import files
from ecaffe.caffe.runtime import devices
from ecaffe.training.run import Run


def keep(run: Run) -> None:
    if devices.current() != "cpu":
        files.write(run.kernels, json.dumps({devices.described(): caffe._caffe.gpu_winners()}, indent=2) + "\n")


def take_up(run: Run) -> None:
    """On another card, or if the file is damaged, they are measured again."""
    if devices.current() != "cpu":
        with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
            kept = json.loads(run.kernels.read_text())[devices.described()]
            caffe._caffe.set_gpu_winners(caffe._caffe.gpu_winners() | kept)
