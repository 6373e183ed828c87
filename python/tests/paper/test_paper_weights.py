"""VGG-16 from wherever it comes, in the paper's nets, with the preprocessing that belongs to it."""

import json
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import caffe
import numpy as np
import pytest
import safetensors.numpy
import skimage.data

import ecaffe
import vgg_checkpoints
from basics import assert_close, save
from ecaffe import files, images
from ecaffe.caffe.convert import pretrained
from ecaffe.caffe.graph import prototxt
from ecaffe.caffe.graph.schema import SolverState
from ecaffe.caffe.runtime import caffemodel
from ecaffe.geometry import Placement
from ecaffe.hub import HubError
from ecaffe.images.preprocessing import IMAGENET_RGB, Preprocessing
from ecaffe.paper.localization.scda import box_of, object_mask
from nets import run
from vgg_checkpoints import MEAN, STD

ROOT = Path(__file__).parents[3]
IMAGE = images.resized(skimage.data.chelsea(), (224, 224))
OWN = Preprocessing("RGB", tuple(255 * np.array(MEAN)), tuple(255 * np.array(STD)))
CUB = "prototxt/cub/baseline/deploy.prototxt"


@pytest.fixture
def checkpoint(here):
    vgg_checkpoints.save_prototxts()
    return vgg_checkpoints.save_folder()


def pool5_by_pytorch(tensors, mean=MEAN, std=STD):
    import torch
    from torch.nn import functional

    x = torch.tensor((IMAGE / 255 - mean) / std).permute(2, 0, 1)[None].float()
    for position in range(31):
        if f"features.{position}.weight" in tensors:
            weight, bias = (torch.tensor(tensors[f"features.{position}.{kind}"]) for kind in ("weight", "bias"))
            x = functional.conv2d(x, weight, bias, padding=1).relu()
        elif position in (4, 9, 16, 23, 30):
            x = functional.max_pool2d(x, 2)
    return x[0].numpy()


def test_the_real_vgg16_runs_in_the_papers_net_with_no_pytorch(here):
    import timm

    script = "import sys, ecaffe; sys.modules['torch'] = None; ecaffe.import_model('timm/vgg16.tv_in1k', 'vgg')"
    try:
        pretrained.state_dicts.locate("timm/vgg16.tv_in1k")
    except HubError as error:
        pytest.skip(str(error))
    subprocess.run([sys.executable, "-c", script], check=True)
    import torch

    model = timm.create_model("vgg16.tv_in1k", pretrained=True).eval()
    with torch.no_grad():
        features = model.forward_features(torch.tensor(IMAGENET_RGB(IMAGE)))
        probabilities = model.forward_head(features).softmax(1)
    assert_close(ecaffe.forward(ROOT / CUB, "vgg/weights.caffemodel", IMAGE)["pool5"], features[0])
    assert_close(ecaffe.forward("vgg/deploy.prototxt", "vgg/weights.caffemodel", IMAGE)["prob"], probabilities[0])


@pytest.mark.parametrize("source", ["vgg", "vgg/model.safetensors", "import", "import/weights.caffemodel", "moved"])
def test_preprocessing_goes_with_the_weights_into_another_net(checkpoint, source):
    ecaffe.import_model(checkpoint, "import")
    shutil.copy("import/weights.caffemodel", "moved")
    written = ecaffe.dpoa(CUB, source, "cub.caffemodel")
    assert any("RGB" in note for note in written.notes)
    expected = pool5_by_pytorch(vgg_checkpoints.tensors())
    assert_close(ecaffe.forward(CUB, "cub.caffemodel", IMAGE)["pool5"], expected)
    assert_close(run(CUB, "cub.caffemodel", data=OWN(IMAGE)).blobs["pool5"].data[0], expected)


def test_an_edit_of_an_imports_prototxt_counts_for_its_weights(checkpoint):
    written = ecaffe.import_model(checkpoint, "import")
    net = prototxt.read(written.net)
    net.records["preprocessing"] = Preprocessing("RGB", (127.5,) * 3, (127.5,) * 3).record()
    files.write(written.net, net.text())
    expected = pool5_by_pytorch(vgg_checkpoints.tensors(), 0.5, 0.5)
    predictor = ecaffe.load(CUB, written.weights)
    assert_close(predictor(IMAGE)["pool5"], expected)
    assert_close(pickle.loads(pickle.dumps(predictor))(IMAGE)["pool5"], expected)


def test_another_nets_prototxt_beside_the_weights_does_not_count(checkpoint):
    net = prototxt.read(CUB)
    net.records["preprocessing"] = Preprocessing().record()
    files.write("mine/deploy.prototxt", net.text())
    ecaffe.dpoa("mine/deploy.prototxt", checkpoint, "mine/weights.caffemodel")
    found = ecaffe.forward("mine/deploy.prototxt", "mine/weights.caffemodel", IMAGE)
    assert_close(found["pool5"], pool5_by_pytorch(vgg_checkpoints.tensors()))


def test_weights_that_state_nothing_get_the_nets_preprocessing(checkpoint):
    caffemodel.write("plain.caffemodel", pretrained.read_weights(checkpoint).layers.items())
    expected = run(CUB, "plain.caffemodel", data=Preprocessing()(IMAGE)).blobs["pool5"].data[0]
    assert_close(ecaffe.forward(CUB, "plain.caffemodel", IMAGE)["pool5"], expected)


def test_localize_takes_the_weights_in_every_form(checkpoint):
    ecaffe.import_model(checkpoint, "import")
    forms = [
        {"backbone": checkpoint},
        {"backbone": "import"},
        {"backbone": CUB, "weights": checkpoint},
        {"backbone": CUB, "weights": "import"},
    ]
    evidence = pool5_by_pytorch(vgg_checkpoints.tensors()).sum(0)
    expected = box_of(object_mask(evidence, [Placement(15.5, 32)] * 2, (224, 224), largest=True))
    assert expected != (0, 0, 224, 224)
    for form in forms:
        row = ecaffe.localize(IMAGE, output_stride=32, **form).rows[0]
        assert (row["x"], row["y"], row["width"], row["height"]) == expected


def test_timms_vgg16_goes_back_under_its_own_names_and_shapes(checkpoint):
    ecaffe.import_model(checkpoint, "import")
    ecaffe.export("import", None, "back.safetensors")
    back, original = safetensors.numpy.load_file("back.safetensors"), vgg_checkpoints.tensors()
    assert back.keys() == original.keys()
    assert all(np.array_equal(back[name], values) for name, values in original.items())


def test_a_solver_trains_with_the_weights_preprocessing_and_plain_caffe_asks_for_it(checkpoint, shapes_data):
    shutil.copytree(shapes_data, "data/voc")
    solver = Path("prototxt/voc/fcn-32s/solver.prototxt")
    ecaffe.train("segment", "data/voc", "run", solver=solver, weights=checkpoint, new="score_fr", steps=1)
    stated = json.loads(prototxt.read("run/train.prototxt").layers[0].proto.python_param.param_str)
    snapshot = caffemodel.read("run/snapshots/step_iter_1.caffemodel")
    for record in (stated, prototxt.read_records("run/deploy.prototxt"), {"preprocessing": snapshot.preprocessing}):
        assert Preprocessing(**record["preprocessing"]).is_same_as(OWN)

    command = ["caffe", "train", "-weights", "run/weights.caffemodel", "-solver"]
    refused = subprocess.run([*command, solver], capture_output=True, text=True)
    assert refused.returncode == 2
    assert "these weights take RGB" in refused.stderr

    advice = refused.stderr.split("param_str: ")[-1].split("}")[0] + "}"
    net = solver.with_name("train.prototxt")
    net.write_text(re.sub(r'\\"preprocessing\\": \{.*?\}', lambda _: advice, net.read_text()))
    solver.write_text(solver.read_text().replace("max_iter: 100000", "max_iter: 1"))
    accepted = subprocess.run([*command, solver], capture_output=True, text=True)
    assert accepted.returncode == 0, accepted.stderr[-2000:]
    assert Preprocessing(**caffemodel.read("voc-fcn-32s_iter_1.caffemodel").preprocessing).is_same_as(OWN)


def test_a_run_that_began_under_timms_layer_names_trains_on(here, shapes_data, monkeypatch):
    taken = []

    def load(backbone, weights, through_timm=False):
        taken.append(through_timm)
        net, stored = real_load(backbone, weights)
        net.records["checkpoint"] = {"naming": "listed"}  # as timm's own graph is recorded
        return net, stored

    real_load = pretrained.load
    monkeypatch.setattr(pretrained, "load", load)
    for steps in (1, 2):
        ecaffe.train("segment", shapes_data, "run", backbone=vgg_checkpoints.save_folder(), steps=steps, crop=32)
    assert taken == [False, True]


def test_a_snapshot_has_the_state_that_caffes_own_would(checkpoint, shapes_data):
    shutil.copytree(shapes_data, "data/voc")
    solver = Path("prototxt/voc/fcn-32s/solver.prototxt")
    text = solver.read_text().replace('"fixed"', '"multistep" gamma: 0.5 stepvalue: [1, 2, 3] type: "Adam"')
    solver.write_text(text.replace("max_iter: 100000", "max_iter: 3"))
    ecaffe.train("segment", "data/voc", "run", solver=solver, weights=checkpoint, new="score_fr")
    Path("train.prototxt").write_text(Path("run/train.prototxt").read_text().replace("../data/voc", "data/voc"))
    plain = caffe.get_solver(str(save(solver.read_text().replace("prototxt/voc/fcn-32s/", ""), "plain.prototxt")))
    plain.step(3)
    plain.snapshot()
    counted = SolverState.FromString(Path("voc-fcn-32s_iter_3.solverstate").read_bytes())
    plain.restore("run/snapshots/step_iter_3.solverstate")
    plain.snapshot()
    ours = SolverState.FromString(Path("run/snapshots/step_iter_3.solverstate").read_bytes())
    theirs = SolverState.FromString(Path("voc-fcn-32s_iter_3.solverstate").read_bytes())
    assert ours.history == theirs.history
    assert (ours.iter, ours.current_step) == (counted.iter, counted.current_step) == (3, 2)


def test_a_mistyped_caffemodel_or_an_empty_folder_is_named_as_such(here):
    with pytest.raises(ecaffe.EcaffeError, match="No such file"):
        pretrained.read_weights("weights/vgg16.caffemodel")
    with pytest.raises(ecaffe.EcaffeError, match="this folder has no weights"):
        pretrained.read_weights(here)
