"""The run folder: stopping, failing and going on."""

import json
import shutil
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest

import ecaffe
from basics import save
from ecaffe import images
from ecaffe.caffe.nets import vgg
from ecaffe.caffe.runtime import caffemodel
from ecaffe.training import opening
from ecaffe.training.run import Run
from nets import seed

STEPS = 260


@pytest.fixture(scope="module")
def command(shapes_data, tmp_path_factory):
    """On a narrow VGG, whose Dropout draws random numbers too."""
    folder = tmp_path_factory.mktemp("vgg")
    net = vgg.classifier(3, (2, 2, 4, 4, 4, 8))
    net.records["preprocessing"] = images.IMAGENET_RGB.record()
    seed(save(net.text(), folder / "deploy.prototxt"), folder / "weights.caffemodel")
    options = f"--data {shapes_data} --backbone {folder} --steps {STEPS} --crop 48 --batch 2 --threads 1"
    return [sys.executable, "-m", "ecaffe", "train", "segment", *options.split(), "--out"]


@pytest.fixture(scope="module")
def unbroken(command, tmp_path_factory):
    run = Run(tmp_path_factory.mktemp("unbroken"))
    subprocess.run([*command, run.folder], check=True, capture_output=True)
    return run


def stop_at(command, run, step, how):
    process = subprocess.Popen([*command, run.folder], stderr=subprocess.PIPE, text=True)
    while process.poll() is None and (len(run.history()) < step or not run.record_file.exists()):
        time.sleep(0.001)
    process.send_signal(how)
    return process.communicate()[1], process.returncode


def finish(command, run, unbroken):
    subprocess.run([*command, run.folder], check=True, capture_output=True)
    assert run.weights.read_bytes() == unbroken.weights.read_bytes() != run.start.read_bytes()
    assert [entry["loss"] for entry in run.history()] == [entry["loss"] for entry in unbroken.history()]


def test_a_run_that_is_killed_and_moved_resumes_to_the_same_weights(here, command, unbroken):
    for step in (0, 30, 100, 130):  # while preparing, before a snapshot, during one, and after
        assert stop_at(command, Run("run"), step, signal.SIGKILL)[1] == -signal.SIGKILL
    finish(command, Run(shutil.move("run", "moved")), unbroken)


def test_ctrl_c_saves_the_step_in_hand(here, command, unbroken):
    printed, code = stop_at(command, run := Run("run"), 20, signal.SIGINT)
    assert code == 130 and "resumes" in printed and "Traceback" not in printed
    assert max(run.snapshot_files()) == len(run.history())
    finish(command, run, unbroken)


def test_a_disk_that_fills_up_loses_no_snapshot(here, command, unbroken):
    stop_at(command, run := Run("run"), 20, signal.SIGINT)
    before = {path: path.read_bytes() for path in run.snapshots.iterdir()}
    limit = len(before[next(run.snapshots.glob("*.solverstate"))]) - 1
    done = subprocess.run(["prlimit", f"--fsize={limit}", *command, "run"], capture_output=True, text=True)
    assert done.returncode == 2 and "cannot write it" in done.stderr
    assert all(path.read_bytes() == content for path, content in before.items())
    finish(command, run, unbroken)


def test_a_classifiers_fc6_and_fc7_are_carried_over(command, unbroken):
    original = caffemodel.read(Path(command[command.index("--backbone") + 1], "weights.caffemodel")).layers
    start = caffemodel.read(unbroken.start).layers
    assert start["fc6"][0].shape == (8, 4, 7, 7) and "fc8" not in start
    assert all((start[name][0].ravel() == original[name][0].ravel()).all() for name in ("fc6", "fc7"))


@pytest.fixture
def train(here, shapes_data, tiny_backbone):
    def run(data=shapes_data, **options):
        ecaffe.train("segment", data, "run", **{"backbone": tiny_backbone, "steps": 4, "crop": 32} | options)
        return Run("run")

    return run


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_loss_that_turns_nan_stops_the_run_and_keeps_the_last_good_snapshot(train):
    run = train()
    edit(run.solver, "max_iter: 4", "max_iter: 40")
    edit(run.solver, "base_lr: 0.0001", "base_lr: 1e30")
    with pytest.raises(ecaffe.EcaffeError, match="NaN.*step 4.*base_lr"):
        train()
    edit(run.solver, "base_lr: 1e30", "base_lr: 1e-4")
    assert len(train().history()) == 40


def test_batches_that_are_all_void_change_nothing(train):
    for name in "abc":
        images.write(f"void/images/{name}.png", np.full((900, 900, 3), 9, np.uint8))
        mask = np.full((900, 900), 255, np.uint8)
        mask[0, :2] = 0, 1  # in a corner that these crops miss
        images.write(f"void/masks/{name}.png", mask)
    run = train("void", classes=2)
    assert [entry["loss"] for entry in run.history()] == [0] * 4
    assert (caffemodel.read(run.weights).layers["conv1"][0] == caffemodel.read(run.start).layers["conv1"][0]).all()


def test_a_folder_is_not_reused_for_something_else(train):
    run = train()
    with pytest.raises(ecaffe.EcaffeError, match="head was 32"):
        train(head=8)
    run.record_file.write_text(json.dumps(json.loads(run.record_file.read_text()) | {"format": 5}))
    with pytest.raises(ecaffe.EcaffeError, match="later ecaffe"):
        train()
    for damaged in ('{"format": 1e999}', "[" * 100_000):
        run.record_file.write_text(damaged)
        with pytest.raises(ecaffe.EcaffeError, match="damaged"):
            train()
    run.record_file.unlink()
    with pytest.raises(ecaffe.EcaffeError, match="no run folder"):
        train()


def test_two_processes_cannot_train_in_one_folder(train):
    with ExitStack() as held, pytest.raises(ecaffe.EcaffeError, match="another process"):
        opening.lock(Run("run"), held)
        train()


@pytest.mark.parametrize("task, folder", [("segment", ""), ("classify", "rooms")])
@pytest.mark.parametrize("huge", [{"batch": 999_999_999}, {"crop": 999_999}])
def test_a_batch_too_large_is_refused_before_it_is_drawn(
    shapes_data, labelled, tiny_backbone, tmp_path, task, folder, huge
):
    data, small = labelled / folder if folder else shapes_data, {"steps": 1, "batch": 1, "crop": 64}
    with pytest.raises(ecaffe.EcaffeError, match="smaller --crop or --batch"):
        ecaffe.train(task, data, tmp_path, backbone=tiny_backbone, **small | huge)
    assert ecaffe.train(task, data, tmp_path, backbone=tiny_backbone, **small).weights.exists()
