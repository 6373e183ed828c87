"""`reproduce voc`: the paper's chain from a classifier, on any set, in a given time."""

import gc
import json
import shutil
import weakref
from pathlib import Path

import caffe
import numpy as np
import pytest
import scipy.special
import sklearn.linear_model

import ecaffe
import vgg_checkpoints
from basics import assert_close, save
from ecaffe import images
from ecaffe.caffe.graph import prototxt
from ecaffe.caffe.runtime import caffemodel
from ecaffe.caffe.training import trainer
from ecaffe.datasets import shapes
from ecaffe.geometry import Placement, place_on_image
from ecaffe.paper import plan
from ecaffe.paper.experiment import Experiment
from ecaffe.paper.voc import linear_probe
from ecaffe.training.run import Run
from nets import noise, segment_data

SHORT = ["--without", "distil", "--without", "control"]


@pytest.fixture
def reproduce(here, cli, monkeypatch):
    """Runs the chain on narrow nets. Every step is said to cost a second, and all else nothing."""
    vgg_checkpoints.save_prototxts()
    shapes.generate(Path("shapes"), train=4, val=2, side=48)
    vgg_checkpoints.save_folder()
    monkeypatch.setattr(plan, "_rehearse", lambda *_: plan.Cost(step=1, training=0, image=0, loading=0))
    monkeypatch.setattr(Experiment, "seconds_so_far", lambda _: 0)

    def run(*options, weights="vgg", out="run"):
        common = ["--data", "shapes", "--prototxt", "prototxt/voc", "--weights", weights, "--out", out]
        return cli("reproduce", "voc", *common, *options)

    return run


def test_the_whole_chain_runs_from_a_classifier_at_a_smaller_scale(reproduce):
    code, printed = reproduce("--steps", 2, "--longest", 32)
    assert code == 0, printed
    tables = Path("run/tables.md").read_text()
    for row in ("FCN-32s", "FCN-8s", "dense-16s", "dpoa-8s", "dpoa-8s-distil", "control-8s", "dense-8s - control-8s"):
        assert f"| {row} |" in tables
    assert "vgg, of unknown origin" in tables
    assert "| triangle |" in tables
    for later, earlier in (("fcn-16s", "fcn-32s"), ("dense-32s", "fcn-32s"), ("control-16s", "control-32s")):
        start = caffemodel.read(f"run/{later}/start.caffemodel").layers["fc6"][0]
        assert (start == caffemodel.read(f"run/{earlier}/weights.caffemodel").layers["fc6"][0]).all()
    data_layers = [prototxt.read(f"run/{x}/train.prototxt").layers[0] for x in ("dense-8s", "control-8s", "fcn-8s")]
    dense, control, baseline = (json.loads(layer.proto.python_param.param_str) for layer in data_layers)
    assert dense == control
    assert dense["seed"] != baseline["seed"]

    Path("fcns").mkdir()
    for stride in (32, 16, 8):
        shutil.copy(f"run/fcn-{stride}s/weights.caffemodel", f"fcns/fcn-{stride}s.caffemodel")
    code, printed = reproduce("--steps", 1, "--longest", 32, *SHORT, weights="fcns", out="again")
    assert code == 0, printed
    rows = [row for row in tables.splitlines() if row.startswith("| FCN-")][:3]
    assert set(rows) <= set(Path("again/tables.md").read_text().splitlines())

    # dpoa, too, sees an image at the scale of the training, and answers at the image's own.
    image = images.read("shapes/JPEGImages/val_000.jpg")
    small = images.resized(image, (32, 32))
    logits = ecaffe.forward("run/dpoa-8s/deploy.prototxt", "run/dpoa-8s/weights.caffemodel", small)["score"]
    enlarged = place_on_image(logits, [Placement(0, 1).resized(32, 48)] * 2, (48, 48))
    for tile in (None, 16):
        row = ecaffe.predict("segment", "run/dpoa-8s", image, probabilities=True, tile=tile).rows[0]
        assert_close(row["probabilities"], scipy.special.softmax(enlarged, 0))


@pytest.mark.slow
def test_the_recipe_trains_alike_at_any_scale_of_weights(reproduce):
    """The same function, with activations 256 times as large up to fc7, as in Oxford's weights."""
    scaled = vgg_checkpoints.tensors()
    for name in scaled:
        if name == "features.0.weight" or (name.endswith("bias") and name != "pre_logits.fc2.bias"):
            scaled[name] = scaled[name] * 256
    scaled["pre_logits.fc2.weight"] /= 256
    vgg_checkpoints.save_folder("scaled", scaled)
    for weights in ("vgg", "scaled"):
        code, printed = reproduce("--steps", 4, *SHORT, weights=weights, out=f"from-{weights}")
        assert code == 0, printed
    for stage in ("fcn-32s", "fcn-8s", "dense-8s"):
        usual, other = ([x["loss"] for x in Run(f"from-{name}/{stage}").history()] for name in ("vgg", "scaled"))
        assert other == pytest.approx(usual, rel=1e-3)
    start, end = (caffemodel.read(f"from-scaled/fcn-8s/{x}.caffemodel").layers for x in ("start", "weights"))
    assert all((start[name][0] != end[name][0]).any() for name in ("conv1_1", "fc7", "score_fr"))


def test_hours_fit_a_schedule_that_is_stored(reproduce):
    def steps():
        return [Run(f"run/{name}").finished_steps for name in ("fcn-32s", "fcn-8s", "dense-8s")]

    code, printed = reproduce("--hours", 17.5 / 3600, *SHORT)  # the solvers ask for 68,000 steps
    assert code == 0, printed
    assert "Expect about 17 s" in printed
    assert steps() == [10, 2, 1]
    code, printed = reproduce("--hours", 1, "--longest", 40, *SHORT)
    assert code == 2
    assert "it was started without --longest" in printed
    other = vgg_checkpoints.tensors()
    other["features.0.bias"] *= 2
    code, printed = reproduce("--hours", 1, *SHORT, weights=vgg_checkpoints.save_folder("other", other))
    assert code == 2
    assert "the start weights changed" in printed
    assert reproduce(*SHORT)[0] == 0  # the refused commands have changed no schedule
    assert steps() == [10, 2, 1]
    code, printed = reproduce("--hours", 9 / 3600, *SHORT)
    assert code == 2
    assert "Give those or more" in printed
    code, printed = reproduce("--hours", 1, "--steps", 1)
    assert code == 2
    assert "not both" in printed
    Path("run/plan.json").write_text('{"share": "half"}')
    code, printed = reproduce(*SHORT)
    assert code == 2
    assert "plan.json: it is cut off" in printed


def test_too_few_hours_are_refused_before_any_training(reproduce, monkeypatch):
    monkeypatch.setattr(plan, "_rehearse", lambda *_: plan.Cost(step=1, training=0, image=60, loading=0))
    code, printed = reproduce("--hours", 0.1)
    assert code == 2
    assert "scoring and saving alone take" in printed
    assert not Path("run/fcn-32s").exists()


def test_a_finished_stage_is_freed_with_no_garbage_collection(reproduce, monkeypatch):
    made, alive_at_each_start = [], []
    make_solver = trainer._make_solver

    def watched(*arguments):
        alive_at_each_start.append(sum(solver() is not None for solver in made))
        solver = make_solver(*arguments)
        made.append(weakref.ref(solver))
        return solver

    monkeypatch.setattr(trainer, "_make_solver", watched)
    gc.disable()
    try:
        assert reproduce("--steps", 1, *SHORT)[0] == 0
    finally:
        gc.enable()
    assert alive_at_each_start == [0] * 6


def test_the_probe_is_scikit_learns_logistic_regression(monkeypatch):
    monkeypatch.setattr(linear_probe, "_PENALTY", 1e-3)
    features = 40 * noise(300, 6) + 100
    labels = (features[:, :3] + 30 * noise(300, 3, seed=1)).argmax(1)
    weights, bias = linear_probe.logistic_regression(features, np.eye(3, dtype=np.float32)[labels])
    centred = features - features.mean(0)
    unit = centred / np.sqrt(np.square(centred).sum(1).mean())
    peer = sklearn.linear_model.LogisticRegression(C=1 / (2e-3 * 300), tol=1e-8).fit(unit, labels)
    assert_close(scipy.special.softmax(features @ weights.T + bias, 1), peer.predict_proba(unit), 2e-3)


def test_a_position_is_taught_the_pixels_that_its_logits_reach():
    labels = np.random.default_rng(0).integers(-1, 3, (40, 50))
    placements = [Placement(-3.5, 16), Placement(12.5, 8)]
    logits = noise(3, 4, 5)
    placed = place_on_image(logits, placements, labels.shape)
    at_the_labels = sum(placed[label][labels == label].sum() for label in range(3))
    shares = linear_probe.class_shares(labels, 3, placements, (4, 5))
    assert (shares.T * logits.reshape(3, -1)).sum() == pytest.approx(at_the_labels, rel=1e-4)


def test_a_test_net_reads_the_val_images_in_order_and_unchanged(here, shapes_data):
    plain = {"order": "RGB", "mean": [0, 0, 0], "std": [1, 1, 1]}
    text = segment_data(shapes_data, batch=1, crop=48, flip=True, scales=[0.5, 2], colour=0.5, preprocessing=plain)
    net = caffe.Net(save(text), caffe.TEST)
    for index in [*range(8), 0]:
        expected = images.read(shapes_data / f"JPEGImages/val_{index:03}.jpg")[8:56, 8:56]
        assert (net.forward()["data"][0].transpose(1, 2, 0) == expected).all()


@pytest.mark.parametrize("phase", [caffe.TRAIN, caffe.TEST])
def test_a_val_prototxt_reads_the_val_split_in_either_phase(reproduce, phase):
    Path("data").mkdir()
    Path("shapes").rename("data/voc")
    net = caffe.Net("prototxt/voc/dense-8s/val.prototxt", phase)
    net.forward()
    bgr = images.read("data/voc/JPEGImages/val_000.jpg")[..., ::-1] - np.array([104.00699, 116.66877, 122.67892])
    assert_close(net.blobs["data"].data[0].transpose(1, 2, 0), bgr)


def test_compare_says_its_needs_and_refuses_a_dense_net_that_cannot_fit_before_it_trains(reproduce, cli, monkeypatch):
    command = ["compare", "segment", "--data", "shapes", "--backbone", "vgg", "--steps", 1, "--output-stride", 2]
    with monkeypatch.context() as small:
        small.setattr("ecaffe.caffe.runtime.devices.memory", lambda: 12_000_000)
        code, printed = cli(*command, "--crop", 256, "--batch", 1, "--out", "refused")
    assert code == 2
    assert "would need" in printed
    assert not Path("refused/baseline").exists()
    code, printed = cli(*command, "--crop", 48, "--batch", 1, "--out", "compared")
    assert code == 0, printed
    assert printed.index("GB of memory and") < printed.index("device:")
