"""What runs is what was written, and a run knows what it was started from."""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import caffe
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ecaffe
from basics import assert_close, save
from ecaffe import images
from ecaffe.caffe.graph import prototxt
from ecaffe.caffe.inference.models import PixelModel
from ecaffe.caffe.runtime import caffemodel
from ecaffe.images.preprocessing import IMAGENET_RGB
from ecaffe.tasks.segment.segmenter import Segmenter
from ecaffe.training.run import Run
from nets import conv, data, layer, pool, run, seed, segment_data

FILLED = 'weight_filler { type: "msra" }'
RULES = ["", "include { phase: TRAIN }", "include { phase: TEST }", "exclude { phase: TRAIN }",
         'include { stage: "a" }', 'exclude { stage: "a" }', 'include { not_stage: "b" }', "include { min_level: 1 }",
         "include { max_level: 0 phase: TRAIN }", "phase: TEST"]  # fmt: skip
MIDDLES = [("Dropout", ""), ("Power", "power_param { scale: 2 shift: 1 }"), ("TanH", ""), ("ReLU", "")]
STATES = ["", 'stage: "a"', "level: 1", 'stage: "b" level: 2']


def own_files(folder, text, more=""):
    net = save(
        text + layer("loss", "SoftmaxWithLoss", "score label", "loss_param { ignore_label: 255 }"),
        Path(folder, "net.prototxt"),
    )
    fields = (
        f'net: "{net}" base_lr: 0.01 lr_policy: "fixed" max_iter: 2 random_seed: 5 snapshot_after_train: false {more}'
    )
    return save(fields, Path(folder, "solver.prototxt"))


def caffes_losses(solver_file, weights=None, steps=2):
    solver, passes = caffe.get_solver(solver_file), []
    if weights:
        solver.net.copy_from(weights)
    last = len(solver.net.layers) - 1
    weighed = {name: weight for name, weight in solver.net.blob_loss_weights.items() if weight}
    solver.net.after_forward(
        lambda i: i == last and passes.append(sum(w * solver.net.blobs[x].data.sum() for x, w in weighed.items()))
    )
    solver.step(steps)
    return np.reshape(passes, (steps, -1)).mean(1)


def losses(folder):
    return [entry["loss"] for entry in Run(folder).history()]


@settings(max_examples=20)
@given(
    st.lists(st.tuples(st.sampled_from(MIDDLES), st.sampled_from(RULES)), max_size=4),
    st.booleans(),
    st.sampled_from(STATES),
    st.sampled_from(STATES),
    st.sampled_from(RULES[:2]),
    st.integers(1, 2),
)
def test_the_losses_are_caffes_in_any_state(
    shapes_data, middles, twice_normed, net_state, train_state, feed_rule, iter_size
):
    text = (
        f"state {{ {net_state} }}\n"
        + segment_data(shapes_data, feed_rule)
        + conv("conv", "data", f"kernel_size: 3 pad: 1 {FILLED}")
    )
    for stats, phase in (("false", "TRAIN"), ("true", "TEST")) * twice_normed:
        text += layer(
            "bn",
            "BatchNorm",
            "conv",
            f"batch_norm_param {{ use_global_stats: {stats} }} include {{ phase: {phase} }}",
            "conv",
        )
    text += "".join(
        layer(f"n{i}", kind, "conv", f"{options} {rule}", "conv") for i, ((kind, options), rule) in enumerate(middles)
    )
    with tempfile.TemporaryDirectory() as folder:
        more = f"iter_size: {iter_size} train_state {{ {train_state} }}"
        solver = own_files(folder, text + conv("score", "conv", f"kernel_size: 1 {FILLED}"), more)
        written = ecaffe.train("segment", shapes_data, Path(folder, "run"), solver=solver)
        assert_close(losses(Path(folder, "run")), caffes_losses(solver), 1e-5)
        assert "use_global_stats: false" not in written.net.read_text()
        assert ecaffe.predict("segment", Path(folder, "run"), np.zeros((9, 9, 3), np.uint8)).rows


@pytest.mark.parametrize("recipe", ["paper", "phases", "distil"])
def test_the_caffe_command_runs_a_runs_own_files(here, shapes_data, tiny_backbone, recipe):
    ecaffe.train("segment", shapes_data, "base", backbone=tiny_backbone, head=16, steps=8, crop=64, rate=3e-3)
    ecaffe.train("segment", shapes_data, "run", backbone="base", output_stride=8, recipe=recipe, steps=1, crop=64)
    command = [
        Path(sys.executable).with_name("caffe"),
        "train",
        "-solver",
        "solver.prototxt",
        "-weights",
        "start.caffemodel",
    ]
    log = subprocess.run(command, cwd="run", capture_output=True, text=True, check=True).stderr
    assert float(re.search(r"Iteration 0 .*loss = (\S+)", log)[1]) == pytest.approx(losses("run")[0], 1e-4)


@pytest.fixture
def compare(here, shapes_data, tiny_backbone):
    shutil.copytree(shapes_data, "set")
    shutil.copytree(tiny_backbone, "net")
    return lambda **options: ecaffe.compare(
        "segment", "set", "out", **{"backbone": "net", "steps": 3, "crop": 32, "batch": 1} | options
    )


def test_a_run_knows_its_weights_net_and_data_by_their_content(compare):
    compare()
    shutil.copytree("net", "renamed")
    compare(backbone="renamed")
    for path, change, cause in (
        (
            "net/weights.caffemodel",
            lambda: seed("net/deploy.prototxt", "net/weights.caffemodel", (64, 64)),
            "start weights changed",
        ),
        (
            "net/deploy.prototxt",
            lambda: save(Path("net/deploy.prototxt").read_text().replace('"ReLU"', '"ELU"'), "net/deploy.prototxt"),
            "net changed",
        ),
        (
            "set/SegmentationClass/train_003.png",
            lambda: images.write("set/SegmentationClass/train_003.png", np.eye(64, dtype=np.uint8)),
            "labels changed",
        ),
    ):
        before = Path(path).read_bytes()
        change()
        with pytest.raises(ecaffe.EcaffeError, match=f"out/baseline.*{cause}.*afresh"):
            compare()
        Path(path).write_bytes(before)


def test_compare_does_not_mix_a_new_baseline_with_old_stages(compare):
    compare()
    shutil.rmtree("out/baseline")
    with pytest.raises(ecaffe.EcaffeError, match="out/control.*start weights changed"):
        compare(steps=4, extra_steps=1)


def u_net(pad, side):
    window = f"kernel_size: 3 pad: {pad} {FILLED}"
    text = f"# ecaffe preprocessing: {json.dumps(IMAGENET_RGB.record())}\n" + data(1, 3, side, side)
    body = (
        conv("down", "data", window) + pool("half", "down", "kernel_size: 4 stride: 4") + conv("middle", "half", window)
    )
    body += conv("up", "middle", f"kernel_size: 4 stride: 4 {FILLED}", "Deconvolution")
    body += layer("skip", "Crop", "down up", "crop_param { offset: 4 }") * (not pad)
    body += layer("both", "Concat", f"{'down' if pad else 'skip'} up") + conv("score", "both", window)
    return text + body, body


@pytest.mark.parametrize("pad, side", [(1, 32), (0, 34)])
def test_a_u_net_trains_and_predicts_at_any_size(here, shapes_data, pad, side):
    whole, body = u_net(pad, side)
    weights = seed(net := save(whole, "unet.prototxt"))
    ecaffe.train("segment", shapes_data, "run", backbone=net, weights=weights, steps=60, crop=37, rate=1e-2)
    assert ecaffe.evaluate("segment", "run", shapes_data).metrics["pixel_accuracy"] > 80
    ecaffe.train("segment", shapes_data, "dense", backbone="run", steps=1, crop=37, output_stride=2)
    for crop in (0, 37):
        ecaffe.train(
            "segment",
            shapes_data,
            f"own{crop}",
            solver=own_files(".", segment_data(shapes_data, crop=crop, batch=1) + body),
        )
    image = np.tile(images.read(shapes_data / "JPEGImages/val_000.jpg"), (3, 3, 1))
    for size in ((1, 1), (63, 61), (5, 130)):
        for folder in ("run", "dense", "own0"):
            assert ecaffe.predict("segment", folder, image[: size[0], : size[1]]).rows[0]["labels"].shape == size

    # Each pixel gets the scores that the plain net gives it, in tiles too.
    segmenter, margin = (
        Segmenter(PixelModel(prototxt.read("run/deploy.prototxt"), caffemodel.read("run/weights.caffemodel"))),
        6 * (not pad),
    )
    plain = run(
        "run/deploy.prototxt",
        "run/weights.caffemodel",
        data=IMAGENET_RGB(
            image[4 - margin % 4 : 4 - margin % 4 + side + 32, 4 - margin % 4 : 4 - margin % 4 + side + 32]
        ),
    )
    first = 4 - margin % 4 + margin
    assert_close(
        segmenter.model.scores(image)[:, first + 16 : first + 32, first + 16 : first + 32],
        plain.blobs["score"].data[0, :, 16:32, 16:32],
    )
    labels, segmenter.tile = segmenter(image[:150, :171]), 41
    assert (segmenter(image[:150, :171]) == labels).mean() > 0.999


def test_an_unpadded_backbone_gets_a_head_that_reaches_the_edges(here, shapes_data):
    text = data(1, 3, 64, 64) + "".join(
        conv(f"c{i + 1}", f"c{i}" if i else "data", "kernel_size: 5 stride: 2") for i in range(3)
    )
    weights = seed(save(text))
    ecaffe.train(
        "segment", shapes_data, "run", backbone="net.prototxt", weights=weights, steps=1, crop=50, output_stride=4
    )
    for size in ((3, 3), (70, 45)):
        assert ecaffe.predict("segment", "run", np.zeros((*size, 3), np.uint8)).rows[0]["labels"].shape == size


def test_a_crop_with_no_offset_trains_as_caffe_runs_it_with_a_note(here, shapes_data):
    body = conv("wide", "data", f"kernel_size: 1 pad: 3 {FILLED}") + layer("score", "Crop", "wide data")
    solver = own_files(".", segment_data(shapes_data) + body)
    assert "offset: 3 would align" in ecaffe.train("segment", shapes_data, "run", solver=solver).notes[0]
    assert_close(losses("run"), caffes_losses(solver), 1e-5)
