"""Files that were stored with a release must work in every later one."""

import json
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import caffe
import pytest

import ecaffe
from basics import assert_close
from ecaffe.training.run import Run

script = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[3] / "scripts/store_release.py")))


@pytest.fixture(params=sorted(script.STORED.iterdir()), ids=lambda folder: folder.name)
def expected(request, here):
    shutil.copytree(request.param, ".", dirs_exist_ok=True)
    return json.loads(Path("expected.json").read_text())


def test_a_stored_net_opens_and_gives_its_stored_output(expected):
    assert_close(script.outputs("dense.prototxt", "dense.caffemodel"), expected["dense"])
    assert ecaffe.verify("deploy.prototxt", "dense.prototxt", weights="weights.caffemodel").ok


@pytest.mark.parametrize("task", script.TASKS)
def test_a_stored_run_predicts_as_it_did_and_trains_on_from_its_solverstate(here, monkeypatch, expected, task):
    run, options = Run(task), script.TASKS[task]
    script.write_data(here / "data")
    assert_close(script.outputs(run.net, run.weights), expected[task])
    assert ecaffe.evaluate(task, task, f"data/{task}", aligned=task == "age").pictures == 2
    before = run.history()
    run.solver.write_text(run.solver.read_text().replace("max_iter: 2", "max_iter: 3"))
    ecaffe.train(
        task, f"data/{task}", task, backbone="deploy.prototxt", weights="weights.caffemodel", **script.RECIPE, **options
    )
    assert run.history()[:2] == before and len(run.history()) == 3

    shutil.move("data", task)
    monkeypatch.chdir(task)  # and under plain Caffe, through the data layer
    solver = caffe.get_solver("solver.prototxt")
    solver.restore("snapshots/step_iter_2.solverstate")
    solver.step(1)
    assert solver.iter == 3


@pytest.mark.parametrize("task", script.TASKS)
def test_a_stored_run_trains_on_with_more_steps_and_keeps_its_weights(here, expected, task):
    run, options = Run(task), script.RECIPE | script.TASKS[task] | {"steps": 4}
    script.write_data(here / "data")
    finished, before = run.weights.read_bytes(), run.history()
    ecaffe.train(task, f"data/{task}", task, backbone="deploy.prototxt", weights="weights.caffemodel", **options)
    assert run.history()[:2] == before and len(run.history()) == 4
    assert (run.folder / "weights-step-2.caffemodel").read_bytes() == finished != run.weights.read_bytes()
    assert ecaffe.evaluate(task, task, f"data/{task}", aligned=task == "age").pictures == 2


@pytest.mark.parametrize("name", script.TORCH_RUNS)
def test_a_stored_pytorch_run_predicts_as_it_did_and_trains_on(here, expected, name):
    if name not in expected:
        pytest.skip("this release had no PyTorch runs")
    script.write_data(here / "data")
    assert_close(script.probabilities(name), expected[name])
    before = Run(name).history()
    written = ecaffe.train(
        "segment", "data/segment", name, **script.TORCH_RECIPE | {"steps": 3}, **script.TORCH_RUNS[name]
    )
    assert Run(name).history()[:2] == before and len(Run(name).history()) == 3
    assert not any("damaged" in note for note in written.notes)
