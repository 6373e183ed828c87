"""A run folder never loses or mislabels work, on either engine."""

import json
import os
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import data_sets
import ecaffe
import killing
from ecaffe.caffe.runtime import caffemodel
from ecaffe.caffe.training import fine_tuning
from ecaffe.images import charts
from ecaffe.torch.training import method as torch_method
from ecaffe.training.run import Run
from marks import slow_if

KINDS = ["caffe", "torch", "frozen"]
METHODS = ["caffe", "solver", "torch", "frozen", "refine"]

DAMAGES = {
    "missing": Path.unlink,
    "empty": lambda path: path.write_bytes(b""),
    "cut off": lambda path: os.truncate(path, path.stat().st_size // 2),
}


@pytest.fixture(params=KINDS)
def train(request, here, shapes_data, tiny_backbone, torch_backbones, monkeypatch):
    """With a snapshot at every second step."""
    for module in (fine_tuning, torch_method):
        monkeypatch.setattr(module, "SNAPSHOT_EVERY", 2)
    own = {
        "caffe": {"backbone": tiny_backbone, "crop": 32},
        "torch": {"backbone": torch_backbones / "vit", "crop": 32},
        "frozen": {"backbone": torch_backbones / "vit", "freeze": True},
    }[request.param]

    def run(out="run", **options):
        return ecaffe.train("segment", shapes_data, out, **own | {"steps": 6, "batch": 2, "hold_out": 0.04} | options)

    return run


@pytest.mark.parametrize("train", slow_if(lambda kind: kind == "frozen", KINDS), indirect=True)
def test_with_any_file_damaged_a_run_gives_the_right_weights_or_refuses(train, shapes_data, monkeypatch):
    monkeypatch.setattr(charts, "curves", lambda *_: np.zeros((2, 2, 3), np.uint8))  # a third of each short run
    right = train("whole").weights.read_bytes()
    image = next(shapes_data.glob("JPEGImages/*"))
    labels = ecaffe.predict("segment", "whole", image).rows[0]["labels"]
    paths = [path.relative_to("whole") for path in Path("whole").rglob("*") if path.is_file()]
    first_features = min((path for path in paths if path.parent.name == "features"), default=None)
    refused = set()
    for path in (path for path in paths if path.parent.name != "features" or path == first_features):
        for kind, damage in DAMAGES.items():
            shutil.rmtree("run", ignore_errors=True)
            damage(Path(shutil.copytree("whole", "run"), path))
            try:
                assert (ecaffe.predict("segment", "run", image).rows[0]["labels"] == labels).all(), (path, kind)
            except ecaffe.EcaffeError as error:
                assert "run" in str(error), (path, kind)
            if path.parent.name in ("snapshots", "features") or path.stem == "start":  # only an unfinished run reads it
                Run("run").weights.unlink()
            try:
                assert train().weights.read_bytes() == right, (path, kind)
            except ecaffe.EcaffeError as error:
                assert path.name in str(error) or "no run folder" in str(error), (path, kind)
                assert Run("run").weights.read_bytes() == right
                refused.add(path.name)
    assert "run.json" in refused
    assert refused <= {"run.json", "net.json", "deploy.prototxt", "train.prototxt", "solver.prototxt"}


def test_a_damaged_snapshot_falls_back_on_the_one_before(train):
    right, run = train().weights.read_bytes(), Run("run")
    run.weights.unlink()
    next(iter(run.snapshot_files()[6])).write_bytes(b"")
    steps = []
    written = train(progress=lambda title, step, _: steps.append(step) if title.startswith("training") else None)
    assert steps == [5, 6] and written.weights.read_bytes() == right
    assert any("snapshot of step 6" in note for note in written.notes)


def test_more_steps_train_on_and_keep_the_finished_weights(train):
    finished, run = train().weights.read_bytes(), Run("run")
    before = run.history()
    assert train(steps=9).weights.read_bytes() != finished
    assert run.history()[:6] == before and len(run.history()) == 9
    assert run.weights.with_stem("weights-step-6").read_bytes() == finished
    with pytest.raises(ecaffe.EcaffeError, match="steps was 9"):
        train(steps=7)


def test_the_best_weights_are_those_of_the_best_validation(train, shapes_data, request):
    # Else the tiny Caffe net calls everything background throughout.
    own = {"head": 8, "crop": 64, "class_weights": "0.1,1,1,1"} if "caffe" in request.node.callspec.id else {}
    train(steps=12, validate_every=2, hold_out=0.2, rate=0.003, **own)
    run = Run("run")
    scores = {entry["step"]: entry["held_out"] for entry in run.history() if "held_out" in entry}
    (best,) = run.written("best").values()
    assert list(scores) == [2, 4, 6, 8, 10, 12] and len(set(scores.values())) > 1
    assert (best.step, best.score) == (max(scores, key=scores.get), max(scores.values()))
    assert (run.best.read_bytes() == run.weights.read_bytes()) == (best.step == 12)
    assert run.curves.exists() and ecaffe.evaluate("segment", "run", shapes_data, weights="best").pictures == 8


@pytest.mark.parametrize("text", ['{"name": "mine"}', '{"format": 2, "settings": {}}', "[]"])
def test_another_tools_record_protects_its_folder(here, shapes_data, tiny_backbone, text):
    Path("run").mkdir()
    mine = {Path("run/run.json"): text, Path("run/solver.prototxt"): "mine"}
    for path, content in mine.items():
        path.write_text(content)
    with pytest.raises(ecaffe.EcaffeError, match="not the record of a run"):
        ecaffe.train("segment", shapes_data, "run", backbone=tiny_backbone, steps=1, crop=32)
    assert {path: path.read_text() for path in Path("run").iterdir()} == mine


def test_weights_with_a_nan_are_named(here, shapes_data, tiny_backbone):
    layers = caffemodel.read(Path(shutil.copytree(tiny_backbone, "net"), "weights.caffemodel")).layers
    layers["conv1"][0] = layers["conv1"][0] * np.nan
    caffemodel.write("net/weights.caffemodel", layers.items())
    with pytest.raises(ecaffe.EcaffeError, match="weights.caffemodel.*NaN.*conv1"):
        ecaffe.train("segment", shapes_data, "run", backbone="net", steps=1, crop=32)


def test_another_type_of_solver_does_not_take_over_a_snapshot(here, shapes_data, tiny_backbone):
    options = {"backbone": tiny_backbone, "crop": 32, "batch": 1}
    finished = ecaffe.train("segment", shapes_data, "run", steps=2, **options).weights.read_bytes()
    Path("run/solver.prototxt").write_text(Path("run/solver.prototxt").read_text().replace('"Adam"', '"SGD"'))
    with pytest.raises(ecaffe.EcaffeError, match="another type of solver"):
        ecaffe.train("segment", shapes_data, "run", steps=3, **options)
    assert Run("run").weights.read_bytes() == finished


def test_a_comparison_that_trains_on_starts_its_later_stages_again(here, shapes_data, tiny_backbone):
    options = {"backbone": tiny_backbone, "crop": 32, "batch": 1, "extra_steps": 1, "output_stride": 16}
    ecaffe.compare("segment", shapes_data, "out", steps=2, **options)
    dense = Run("out/dense").weights.read_bytes()
    ecaffe.compare("segment", shapes_data, "out", steps=3, **options)
    assert Run("out/dense-earlier").weights.read_bytes() == dense != Run("out/dense").weights.read_bytes()
    baseline, start = (
        caffemodel.read(x).layers["conv1"][0] for x in (Run("out/baseline").weights, Run("out/dense").start)
    )
    assert (baseline == start).all()


def test_more_steps_that_are_refused_leave_the_run_finished(train):
    finished = train().weights.read_bytes()
    shutil.rmtree("run/snapshots")
    with pytest.raises(ecaffe.EcaffeError, match="no snapshot left"):
        train(steps=9)
    assert train().weights.read_bytes() == finished


def test_every_file_follows_the_umask(train):
    before = os.umask(0o027)
    try:
        train()
    finally:
        os.umask(before)
    assert {path.stat().st_mode & 0o777 for path in Path("run").rglob("*") if path.is_file()} == {0o640}


def test_a_changed_config_of_the_backbone_is_noticed(here, shapes_data, torch_backbones):
    config = Path(shutil.copytree(torch_backbones / "vit", "vit"), "config.json")
    ecaffe.train("segment", shapes_data, "run", backbone="vit", steps=1, crop=32)
    config.write_text(json.dumps(json.loads(config.read_text()) | {"hidden_act": "relu"}))
    with pytest.raises(ecaffe.EcaffeError, match="backbone's config changed"):
        ecaffe.train("segment", shapes_data, "run", backbone="vit", steps=2, crop=32)


def test_a_frozen_run_refuses_the_weights_of_a_fine_tuned_one():
    stored = Path(__file__).parents[1] / "stored/0.3.0"
    with pytest.raises(ecaffe.EcaffeError, match="holds a fine-tuned backbone"):
        ecaffe.load(stored / "frozen", stored / "torch/weights.safetensors")


@pytest.fixture(params=METHODS)
def command(request, here, tiny_backbone, torch_backbones):
    """A short run of each method."""
    data_sets.folders(data_sets.Described(Path("set")))
    train = "train segment --data set --steps 6"
    if request.param == "solver":
        ecaffe.train("segment", "set", "own", backbone=tiny_backbone, steps=1, batch=2, crop=32)
        solver = Path("own/solver.prototxt")
        solver.write_text(solver.read_text().replace("snapshot: 100", "snapshot: 2"))
    return {
        "caffe": f"{train} --engine caffe --backbone {tiny_backbone} --batch 2 --crop 32",
        "solver": f"{train} --engine caffe --solver own/solver.prototxt --weights own/weights.caffemodel",
        "torch": f"{train} --backbone {torch_backbones}/vit --batch 2 --crop 32",
        "frozen": f"{train} --backbone {torch_backbones}/vit --batch 64 --freeze",
        "refine": f"refine {torch_backbones}/vit --pictures set/images --steps 6 --batch 2 --crop 32 --rate 0.01",
    }[request.param].split()


@pytest.mark.parametrize("command", slow_if(lambda method: method in ("frozen", "refine"), METHODS), indirect=True)
def test_every_method_resumes_from_kill_9_to_the_same_weights(command):
    subprocess.run([sys.executable, killing.__file__, *command], check=True)

    def result(folder):
        return {path.relative_to(folder): path.read_bytes() for path in Run(folder).written("result")}

    expected = result("unbroken")
    killed = list(Path().glob("killed-*"))
    assert expected
    assert len(killed) == killing.KILLS
    for folder in killed:
        assert result(folder) == expected, folder
        assert not list(folder.rglob(".partial-*")), folder


def test_a_full_disk_is_a_clear_error_in_every_method_and_the_run_goes_on(cli, command):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (15_000, limits[1]))
    try:
        code, printed = cli(*command, "--out", "run")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert code == 2
    assert "Free some space" in printed
    assert cli(*command, "--out", "run")[0] == 0


def test_too_little_memory_is_a_clear_error_in_every_method(cli, command, monkeypatch):
    def exhausted(*_):
        raise MemoryError
        yield

    monkeypatch.setattr("ecaffe.training.loop.prefetched", exhausted)
    code, printed = cli(*command, "--out", "run")
    assert code == 2
    assert "run: out of memory. Use a smaller --crop or --batch" in printed
