"""The dense recipes, every density from one set of weights, and comparisons over seeds."""

import json
import re
import runpy
import shutil
from pathlib import Path

import caffe
import numpy as np
import pytest
import torch
from torch.nn import functional

import ecaffe
from basics import assert_close
from ecaffe import images
from ecaffe.caffe.graph import prototxt
from ecaffe.caffe.runtime import caffemodel
from ecaffe.caffe.training.own_solver import solver_of
from ecaffe.datasets.segmentation import open_segmentations
from ecaffe.tasks.sampling import Sampler
from ecaffe.tasks.segment.task import Segment
from ecaffe.training.comparison import bootstrap
from ecaffe.training.run import Run
from nets import run

SMALL = {"batch": 2, "crop": 64, "rate": 3e-3}


def first_pass(folder):
    solver = caffe.get_solver(Path(folder, "solver.prototxt"))
    solver.net.copy_from(Path(folder, "start.caffemodel"))
    solver.net.forward()
    return solver.net


@pytest.mark.parametrize("head", [32, 16, 8])
def test_each_phase_is_the_originals_own_head_on_the_shifted_image(here, monkeypatch, shapes_data, tiny_backbone, head):
    ecaffe.train("segment", shapes_data, "base", backbone=tiny_backbone, head=head, steps=10, **SMALL)
    ecaffe.train(
        "segment", shapes_data, "run", backbone="base", output_stride=8, recipe="phases", steps=1, batch=1, crop=64
    )
    monkeypatch.chdir("run")
    net = first_pass(".")
    labels, scores = net.blobs["label"].data[0, 0], torch.tensor(net.blobs["score_phases"].data)
    loss = functional.cross_entropy(scores, torch.tensor(net.blobs["label_phases"].data[:, 0]).long(), ignore_index=255)
    assert Run(".").history()[0]["loss"] == pytest.approx(float(loss), 1e-5)
    for phase in range(16):
        wanted = np.pad(labels, (0, 24), constant_values=255)[phase // 4 * 8 :: 4, phase % 4 * 8 :: 4][:16, :16]
        assert (net.blobs["label_phases"].data[phase, 0] == wanted).all()

    # On an image whose middle no padding reaches.
    x = np.random.default_rng(0).standard_normal((1, 3, 448, 448), np.float32)
    fed = re.sub(
        r'type: "Python"(.*?)python_param.*?\n',
        r'type: "Input"\1input_param { shape { dim: [1, 1, 64, 64] } }\n',
        Path("train.prototxt").read_text(),
        count=1,
        flags=re.DOTALL,
    )
    Path("fed.prototxt").write_text(
        fed.replace("shape { dim: [1, 1,", "shape { dim: [1, 3, 64, 64] } shape { dim: [1, 1,")
    )
    phases = run("fed.prototxt", "start.caffemodel", data=x, label=0 * x[:, :1]).blobs["score_phases"].data
    for row, col in ((0, 0), (1, 3), (2, 1)):
        original = run("original.prototxt", "start.caffemodel", data=np.roll(x, (-8 * row, -8 * col), (2, 3)))
        assert_close(phases[4 * row + col, :, 40:60, 40:60], original.blobs["score"].data[0, :, 160:240:4, 160:240:4])


def test_distillation_is_cross_entropy_between_the_two_heads_and_trains_both(
    here, monkeypatch, shapes_data, tiny_backbone
):
    ecaffe.train("segment", shapes_data, "base", backbone=tiny_backbone, steps=10, **SMALL)
    ecaffe.train("segment", shapes_data, "run", backbone="base", output_stride=8, recipe="distil", steps=1, **SMALL)
    monkeypatch.chdir("run")
    net = first_pass(".")
    assert (net.params["score_fr_dense"][0].data == net.params["score_fr"][0].data).all()
    scores = torch.tensor(net.blobs["score"].data, requires_grad=True)
    teacher = functional.pad(scores.softmax(1), (0, 24, 0, 24))
    teacher = torch.cat(
        [teacher[..., row : row + 64 : 4, col : col + 64 : 4] for row in range(0, 32, 8) for col in range(0, 32, 8)]
    )
    wanted = functional.cross_entropy(torch.tensor(net.blobs["score_phases"].data), teacher)
    assert float(net.blobs["loss_distil"].data) == pytest.approx(float(wanted), 1e-4)
    net.blobs["loss"].diff[...] = 0
    net.backward()
    wanted.backward()
    assert_close(net.blobs["score"].diff, scores.grad, 1e-3)
    assert net.params["score_fr"][0].diff.any()


@pytest.fixture(scope="module")
def compared(shapes_data, tiny_backbone, tmp_path_factory):
    out = tmp_path_factory.mktemp("seeds")
    options = {"backbone": tiny_backbone, "steps": 150, "seeds": 2, "recipe": "distil,paper", "same_time": True}
    return ecaffe.compare("segment", shapes_data, out, **options, **SMALL), out


def test_seeds_and_stages_are_data_and_the_report_keeps_its_keys(compared, shapes_data):
    result, out = compared
    assert list(result.nets) == [
        "baseline",
        "control",
        "dense",
        "dpoa",
        "dense-paper",
        "dpoa-paper",
        "control-same-time",
    ]
    stored = json.loads((out / "report.json").read_text())
    assert stored.keys() >= {"data", "settings", "nets", "differences", "losses", "notes"}
    each = [ecaffe.evaluate("segment", folder / "dpoa", shapes_data).score for folder in (out, out / "seed-1")]
    assert each[0] != each[1] and result.nets["dpoa"].score == pytest.approx(np.mean(each))
    assert [scores["dpoa"] for scores in result.seeds.values()] == each
    assert len(result.losses["control-same-time"]) >= len(result.losses["control"])
    assert (out / "densities.png").exists()


def test_control_and_dense_see_the_same_batches_and_no_other_two_stages_do(compared, shapes_data):
    data = open_segmentations(shapes_data)

    def batches(folder):
        sampler = Sampler(data, solver_of(Run(compared[1] / folder)).sampling, Segment().sample)
        return b"".join(values.tobytes() for number in range(3) for values in sampler(number))

    assert batches("control") == batches("dense") == batches("dense-paper") == batches("control-same-time")
    assert len({batches(folder) for folder in ("baseline", "control", "seed-1/baseline", "seed-1/control")}) == 4


def test_any_run_is_scored_at_any_density(cli, here, compared, shapes_data):
    result, out = compared

    def score(stage, stride):
        return ecaffe.evaluate("segment", out / stage, shapes_data, output_stride=stride).score

    assert [(x.weights, x.output_stride) for x in result.densities] == [
        (w, s) for w in ("control", "dense") for s in (32, 16, 8)
    ]
    assert score("dense", 32) == score("dpoa", None) == result.seeds["0"]["dpoa"]
    assert score("dense", 8) == result.seeds["0"]["dense"] and score("dense", 16) == score("dpoa", 16)
    ecaffe.densify(out / "control/deploy.prototxt", "dense.prototxt", output_stride=8)
    by_hand = ecaffe.evaluate(
        "segment", "dense.prototxt", shapes_data, weights=out / "control/weights.caffemodel"
    ).score
    assert score("control", 8) == by_hand == result.seeds["0"]["control at 8"] != score("control", 32)
    image = shapes_data / "JPEGImages/val_000.jpg"
    assert cli("predict", "segment", image, "--model", out / "dense", "-o", "masks", "--output-stride", 4)[0] == 0
    assert (
        "cannot become 64"
        in cli("evaluate", "segment", "--model", out / "dense", "--data", shapes_data, "--output-stride", 64)[1]
    )


def test_a_classifier_runs_dense_as_its_dense_stage_would(here, labelled, tiny_backbone):
    options = {"steps": 3, "crop": 64, "batch": 2, "rate": 1e-2}
    ecaffe.train("classify", labelled / "rooms", "base", backbone=tiny_backbone, **options)
    ecaffe.train("classify", labelled / "rooms", "dense", backbone="base", output_stride=8, **options)
    image = images.read(labelled / "rooms/Images/red/0.jpg")
    rows = [
        ecaffe.predict("classify", "dense", image).rows,
        ecaffe.predict("classify", "base", image, weights="dense/weights.caffemodel", output_stride=8).rows,
    ]
    assert rows[0] == rows[1] != ecaffe.predict("classify", "dense", image, output_stride=32).rows


@pytest.mark.slow
def test_the_interval_covers_the_luck_of_training():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(trials := 40):
        images_luck = rng.normal(0, 3, 30)
        each = [np.stack([50 + rng.normal(0, 2) + images_luck, np.ones(30)], 1)[..., None] for _ in range(3)]
        low, high = bootstrap.over_seeds(each)[1]
        covered += low < 50 < high
    assert covered >= 0.9 * trials


def test_a_run_of_the_first_release_keeps_its_recipe(here):
    script = runpy.run_path(Path(__file__).parents[3] / "scripts/store_release.py")
    shutil.copytree(script["STORED"] / "0.1.0", ".", dirs_exist_ok=True)
    script["write_data"](here / "data")
    options = {"backbone": "deploy.prototxt", "weights": "weights.caffemodel", "output_stride": 2, **script["RECIPE"]}
    ecaffe.train("segment", "data/segment", "segment", **options)
    assert "PhaseBatch" not in {layer.proto.type for layer in prototxt.read("segment/train.prototxt").layers}
    with pytest.raises(ecaffe.EcaffeError, match="recipe was 'paper'"):
        ecaffe.train("segment", "data/segment", "segment", recipe="phases", **options)
    layers = caffemodel.read("weights.caffemodel").layers
    caffemodel.write("weights.caffemodel", (layers | {"conv1": [2 * x for x in layers["conv1"]]}).items())
    with pytest.raises(ecaffe.EcaffeError, match="start weights changed"):
        ecaffe.train("segment", "data/segment", "segment", **options)


def test_a_net_with_a_second_head_verifies_against_itself_made_denser(here):
    folder = Path(__file__).parents[1] / "stored" / "0.2.0" / "segment"
    trained = folder / "deploy.prototxt"
    assert "second_head" in prototxt.read(trained).records
    denser = ecaffe.densify(trained, "denser.prototxt", output_stride=1).net
    report = ecaffe.verify(trained, denser, weights=folder / "weights.caffemodel", predictor=True)
    assert report.ok and not any("second head" in note for note in report.notes)
