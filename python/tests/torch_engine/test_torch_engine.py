"""The tasks on PyTorch: frozen and fine-tuned backbones, from training to export."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import safetensors.torch
import timm
import torch
import transformers

import ecaffe
from basics import assert_close
from ecaffe import images
from ecaffe.datasets import shapes
from ecaffe.torch.inference.net import Net
from ecaffe.torch.pixel_features.last_map import backbone_of
from ecaffe.torch.training import pixel_samples
from ecaffe.training.run import Run


def test_a_head_on_a_real_frozen_backbone_learns_and_sees_each_image_once(here, resnet18, monkeypatch):
    shapes.generate(shapes_data := here / "shapes", train=24, val=4, side=192)
    calls, feature_map = [], Net.feature_map
    monkeypatch.setattr(Net, "feature_map", lambda net, batch: calls.append(batch) or feature_map(net, batch))
    monkeypatch.setattr(pixel_samples, "MOST_BYTES", 2**22)
    ecaffe.train("segment", shapes_data, "run", backbone="resnet18", freeze=True, steps=100, batch=512)
    assert len(calls) == 24
    assert 2**21 < sum(path.stat().st_size for path in Path("run/features").iterdir()) < 1.01 * 2**22
    assert ecaffe.evaluate("segment", "run", shapes_data).score > 40  # all background would give about 20


@pytest.mark.parametrize("name, centre", [("resnet18", 0), ("convnext_atto", 15.5)])
def test_the_first_position_is_found_where_the_architecture_puts_it(name, centre):
    torch.manual_seed(0)
    model = timm.create_model(name).eval()
    assert backbone_of(model, None, None).first == (centre, centre)


@pytest.mark.slow
def test_a_comparison_gives_the_weights_back_to_timm_and_exports(here, shapes_data, torch_backbones):
    options = {"backbone": torch_backbones / "cnn", "engine": "torch", "steps": 30, "batch": 2, "crop": 64}
    comparison = ecaffe.compare("segment", shapes_data, "out", extra_steps=3, output_stride=16, rate=1e-3, **options)
    assert list(comparison.nets)[-1] == "dpoa" and Path("out/report.html").exists()
    dense, baseline = (safetensors.torch.load_file(Run(f"out/{name}").weights) for name in ("dense", "baseline"))
    back = timm.create_model("local-dir:out/dpoa/backbone", pretrained=True).state_dict()
    assert all(torch.equal(x, dense[f"backbone.{name}"]) for name, x in back.items())
    assert not torch.equal(back["conv1.0.weight"], baseline["backbone.conv1.0.weight"])

    image = images.read(next(shapes_data.glob("JPEGImages/*")))[:57, :61]
    wanted = ecaffe.predict("segment", "out/dense", [image], probabilities=True).rows[0]["probabilities"]
    ecaffe.export("out/dense", None, "dense.onnx", size=(57, 61))
    config = timm.create_model("test_resnet").pretrained_cfg
    fed = ((image / 255 - config["mean"]) / config["std"]).transpose(2, 0, 1)[None].astype(np.float32)
    (scores,) = onnxruntime.InferenceSession("dense.onnx").run(None, {"data": fed})
    assert_close(torch.from_numpy(scores[0]).softmax(0), wanted, 1e-3)


@pytest.mark.parametrize(
    "options",
    [{"freeze": True, "steps": 60}, {"steps": 60, "rate": 3e-4}, {"steps": 60, "rate": 3e-4, "output_stride": 4}],
)
def test_a_transformer_classifies(here, labelled, torch_backbones, options):
    written = ecaffe.train(
        "classify", labelled / "rooms", "run", backbone=torch_backbones / "vit", crop=32, batch=8, **options
    )
    assert ecaffe.evaluate("classify", "run", labelled / "rooms").score == 100
    if not options.get("freeze"):
        trained = safetensors.torch.load_file(written.weights)
        back = transformers.AutoModel.from_pretrained("run/backbone").state_dict()
        assert all(torch.equal(x, trained[f"backbone.{name}"]) for name, x in back.items())
        assert any("trains on PyTorch" in note for note in written.notes)


def test_mixed_precision_takes_nearly_the_same_steps(here, shapes_data, torch_backbones):
    options = {"backbone": torch_backbones / "vit", "steps": 8, "crop": 32, "batch": 2, "rate": 1e-3}
    for precision in ("float32", "bfloat16"):
        ecaffe.train("segment", shapes_data, precision, precision=precision, **options)
    full, mixed = (np.array([entry["loss"] for entry in Run(name).history()]) for name in ("float32", "bfloat16"))
    assert 0 < np.abs(full - mixed).max() < 0.02 < np.ptp(full)


@pytest.mark.parametrize(
    "options, complaint",
    [
        ({"head": 8}, "--head is for the Caffe engine"),
        ({"output_stride": 3}, "stride is 8, and cannot become 3"),
        ({"freeze": True, "rotate": 10}, "--rotate has no use"),
        ({"freeze": True, "engine": "caffe"}, "--freeze runs on PyTorch"),
        ({"longest": 100}, "--longest is for --freeze"),
        ({"engine": "jax"}, "there is no 'jax'"),
    ],
)
def test_what_cannot_be_done_is_refused(here, shapes_data, torch_backbones, options, complaint):
    with pytest.raises(ecaffe.EcaffeError, match=complaint):
        ecaffe.train("segment", shapes_data, "run", backbone=torch_backbones / "vit", steps=1, **options)


def test_two_processes_under_torchrun_take_the_steps_of_one_larger_batch(here, shapes_data, torch_backbones):
    options = f"--data {shapes_data} --backbone {torch_backbones}/vit --engine torch --steps 4 --crop 48 --rate 1e-3"
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--standalone",
        "--local-addr",
        "127.0.0.1",
    ]
    command = [*launcher, "-m", "ecaffe", "train", "segment", *options.split(), "--batch", "2", "--out", "two"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    ecaffe.train("segment", shapes_data, "one", backbone=torch_backbones / "vit", steps=4, crop=48, rate=1e-3, batch=4)
    one, two = ([entry["loss"] for entry in Run(name).history()] for name in ("one", "two"))
    assert_close(two, one)
    assert Run("one").history()[-1]["held_out"] == pytest.approx(Run("two").history()[-1]["held_out"], abs=0.1)
