"""Two ranks on this machine, against one process."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import ecaffe
from ecaffe.caffe.runtime import caffemodel
from ecaffe.training.run import Run


@pytest.fixture
def mpirun(here):
    pytest.importorskip("mpi4py")
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    if not launcher:
        pytest.skip("there is no mpirun")

    def start(words):
        command = [launcher, "-n", "2", sys.executable, "-m", "ecaffe", *words.split(), "--device", "cpu"]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    return start


def output(process, code=0):
    printed, errors = process.communicate(timeout=120)
    assert process.returncode == code, errors
    return printed, errors


@pytest.mark.parametrize(
    "task", ["segment", pytest.param("classify", marks=pytest.mark.slow), pytest.param("age", marks=pytest.mark.slow)]
)
def test_two_ranks_reach_the_weights_and_scores_of_one_with_the_doubled_batch(
    mpirun, shapes_data, labelled, tiny_backbone, task
):
    """Segmentation's crops overhang their images, so the ranks have unequal numbers of void pixels."""
    data = {"segment": shapes_data, "classify": labelled / "rooms", "age": labelled / "faces"}[task]
    common = f"{task} --data {data}" + " --aligned" * (task == "age")
    printed, _ = output(mpirun(f"train {common} --backbone {tiny_backbone} --steps 20 --crop 64 --batch 2 --out two"))
    ecaffe.train(task, data, "one", backbone=tiny_backbone, steps=20, crop=64, batch=4, aligned=task == "age")
    one, two = (
        np.concatenate([array.ravel() for arrays in caffemodel.read(path).layers.values() for array in arrays])
        for path in (Run("one").weights, Run("two").weights)
    )
    assert np.abs(one - two).max() < 1e-5 and printed.count("wrote") == 1
    moved = (
        caffemodel.read(Run("one").weights).layers["conv1"][0] - caffemodel.read(Run("one").start).layers["conv1"][0]
    )
    assert np.abs(moved).max() > 1e-4
    shared = json.loads(output(mpirun(f"evaluate {common} --model two --json --threads 1"))[0])
    alone = ecaffe.evaluate(task, "two", data, aligned=task == "age")
    assert shared["confusion"] == alone.confusion and shared["metrics"] == pytest.approx(alone.metrics)


def ranks_of(process):
    found, parents = [], [process.pid]
    while parents:
        pid = parents.pop()
        parents += map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
        found += [pid] * (b"PMI_RANK=1" in Path(f"/proc/{pid}/environ").read_bytes())
    return found


@pytest.mark.slow
def test_a_killed_rank_stops_all_and_the_run_resumes_to_the_same_weights(mpirun, shapes_data, tiny_backbone):
    words = f"train segment --data {shapes_data} --backbone {tiny_backbone} --steps 220 --crop 32 --batch 1 --out"
    process = mpirun(f"{words} broken")
    while process.poll() is None and not any(Path("broken/snapshots").glob("*.solverstate")):
        time.sleep(0.002)
    os.kill(ranks_of(process)[0], signal.SIGKILL)
    process.communicate(timeout=60)
    assert process.returncode != 0 and not Run("broken").weights.exists()
    for name in ("broken", "whole"):
        output(mpirun(f"{words} {name}"))
    assert Run("broken").weights.read_bytes() == Run("whole").weights.read_bytes()


def test_a_rank_that_fails_stops_all_with_its_message(mpirun, shapes_data):
    errors = output(mpirun(f"train segment --data {shapes_data} --backbone absent.prototxt --out run"), 2)[1]
    assert "rank 0: error: The backbone absent.prototxt needs" in errors and "Traceback" not in errors
    assert "Only train, evaluate and compare" in output(mpirun("doctor"), 2)[1]
