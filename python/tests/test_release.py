"""Programs written against a release, and files stored with it, must work in every later one."""

import json
import runpy
import shutil
from pathlib import Path
from types import SimpleNamespace

import caffe
import pytest

import ecaffe
from ecaffe.training.run import Run
from nets import assert_close

script = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "scripts/store_release.py")))


@pytest.fixture(params=sorted(script.STORED.iterdir()), ids=lambda folder: folder.name)
def expected(request, here):
    shutil.copytree(request.param, ".", dirs_exist_ok=True)
    return json.loads(Path("expected.json").read_text())


def test_the_public_names_and_flags_are_all_still_there(expected):
    then, now = set(Path("surface.txt").read_text().splitlines()), script.surface()
    assert then - now == set()
    known = {tuple(line.split()[:2]) for line in then if line.startswith("argument")}
    known |= {tuple(line.split()[:3]) for line in then if line.startswith("command")}
    assert not [x for x in now - then if "(required)" in x and {tuple(x.split()[:2]), tuple(x.split()[:3])} & known]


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
    solver.restore(Run(".").states()[0])
    solver.step(1)
    assert solver.iter == 3
