"""Caffe as its tutorials use it."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import caffe
import cv2
import numpy as np
import pytest
from caffe.proto import caffe_pb2

import ecaffe
from basics import save
from ecaffe import files, images
from ecaffe.caffe.runtime import caffemodel
from nets import conv, data, fc, layer, noise, pool, run

IMAGES = np.random.default_rng(0).integers(0, 256, (3, 20, 24, 3), np.uint8)
BGR = IMAGES[..., ::-1].transpose(0, 3, 1, 2)


def tool(name, *words):
    return subprocess.run([Path(sys.executable).with_name(name), *map(str, words)], capture_output=True, text=True)


@pytest.fixture
def listed(here):
    for index, image in enumerate(IMAGES):
        images.write(f"images/p {index}.png", image)
    files.write("list.txt", "\ufeff" + "".join(f"p {index}.png {index + 4}\r\n" for index in range(3)))


def feeding(kind, options):
    return caffe.Net(save(layer("data", kind, options=options, top="data label")), caffe.TEST)


def test_image_data_gives_opencvs_pixels_in_order_and_starts_again(listed):
    options = 'source: "list.txt" root_folder: "images/" batch_size: 2'
    net = feeding("ImageData", f"image_data_param {{ {options} }} transform_param {{ mean_value: 100 scale: 0.5 }}")
    for wanted in ([0, 1], [2, 0]):
        batch = net.forward()
        assert (batch["data"] == (BGR[wanted] - 100.0) / 2).all() and (batch["label"] - 4 == wanted).all()
    grey = feeding(
        "ImageData", f"image_data_param {{ {options} new_height: 9 new_width: 7 is_color: false }}"
    ).forward()
    assert (grey["data"][1, 0] == cv2.resize(cv2.imread("images/p 1.png", cv2.IMREAD_GRAYSCALE), (7, 9))).all()
    images.write("images/p 1.png", IMAGES[1, :12])
    assert feeding(
        "ImageData", f"image_data_param {{ {options} shuffle: true }} transform_param {{ crop_size: 8 }}"
    ).forward()["data"].shape == (2, 3, 8, 8)
    with pytest.raises(caffe.Error, match="'data'.*differ in shape"):
        feeding("ImageData", f"image_data_param {{ {options} }}")
    Path("images/p 0.png").unlink()
    with pytest.raises(caffe.Error, match="p 0.png: cannot read it"):
        feeding("ImageData", f"image_data_param {{ {options} }}")


@pytest.mark.parametrize("flags", [[], ["--encoded"], ["-encode_type", "bmp", "--shuffle=false", "-nogray"]])
def test_a_list_becomes_a_database_and_a_mean_that_a_net_reads(listed, flags):
    assert tool("convert_imageset", *flags, "images/", "list.txt", "lmdb").returncode == 0
    assert tool("compute_image_mean", "--backend=lmdb", "lmdb", "mean.binaryproto").returncode == 0
    mean = caffe.io.blobproto_to_array(caffe_pb2.BlobProto.FromString(Path("mean.binaryproto").read_bytes()))
    assert np.allclose(mean, BGR.mean(0))
    options = (
        'data_param { source: "lmdb" backend: LMDB batch_size: 4 } transform_param { mean_file: "mean.binaryproto" }'
    )
    batch = feeding("Data", options).forward()
    assert np.allclose(batch["data"], BGR[[0, 1, 2, 0]] - mean, atol=1e-4) and batch["label"].tolist() == [4, 5, 6, 4]


def test_a_conversion_that_fails_leaves_no_database(listed):
    Path("images/p 2.png").write_bytes(b"not an image")
    done = tool("convert_imageset", "--resize_height", 8, "--resize_width=8", "images/", "list.txt", "lmdb")
    assert (
        done.returncode == 2
        and "p 2.png" in done.stderr
        and sorted(map(str, Path().iterdir())) == ["images", "list.txt"]
    )


def test_caffes_parse_log_reads_the_log(here, build_folder, monkeypatch):
    feed = layer(
        "data", "DummyData", options="dummy_data_param { shape { dim: [2, 3] } shape { dim: 2 } }", top="data label"
    )
    save(feed + fc("fc", "data") + layer("loss", "SoftmaxWithLoss", "fc label"))
    save(
        'net: "net.prototxt" base_lr: 0.1 lr_policy: "fixed" max_iter: 3 display: 1 test_iter: 1 test_interval: 2',
        "solver.prototxt",
    )
    Path("log").write_text(tool("caffe", "train", "-solver", "solver.prototxt").stderr)
    monkeypatch.syspath_prepend(extra := build_folder / "caffe-source/tools/extra")
    Path("parse_log.py").write_text(
        re.sub(r"print ('.*)", r"print(\1)", (extra / "parse_log.py").read_text())
    )  # Python 2
    trained, tested = runpy.run_path("parse_log.py")["parse_log"]("log")
    assert [row["NumIters"] for row in trained] == [0, 1, 2] and tested[0]["loss"] == pytest.approx(np.log(5), 1e-4)


def test_the_detector_takes_context_around_a_window(listed):
    net = save(data(1, 3, 16, 16) + conv("score", "data", "kernel_size: 16", outputs=2))
    caffemodel.write("w", [("score", [np.ones((2, 3, 16, 16), np.float32) / 768, np.zeros(2, np.float32)])])
    detector = caffe.Detector(net, "w", mean=np.zeros(3), channel_swap=(2, 1, 0), context_pad=2)
    (found,) = detector.detect_windows(iter([("images/p 0.png", np.array([[4, 4, 15, 15]]))]))
    assert found["prediction"][0].item() == pytest.approx(IMAGES[0, 2:18, 2:18].mean() / 255, abs=0.02)


def test_caffe_reads_what_ecaffe_reads_with_the_same_messages(here):
    text = data(1, 1, 8, 8) + pool("pool", "data", "kernel_size: 3 stride: 2 ceil_mode: false")
    Path("net.prototxt").write_text(text, "utf-16")
    assert caffe.Net("net.prototxt", caffe.TEST).blobs["pool"].data.shape == (1, 1, 3, 3)
    save(text.replace("stride", "strid"))
    with pytest.raises(ecaffe.EcaffeError) as ours:
        ecaffe.inspect("net.prototxt")
    with pytest.raises(caffe.Error) as caffes:
        caffe.Net("net.prototxt", caffe.TEST)
    assert (
        str(ours.value) in str(caffes.value)
        and str(ours.value) in tool("caffe", "time", "-model", "net.prototxt").stderr
    )


def test_layers_of_one_name_each_get_their_own_weights(here):
    options = "convolution_param { num_output: 1 kernel_size: 1 bias_term: false }"
    save(
        data(1, 1, 1, 1)
        + layer("conv", "Convolution", "data", options, "a")
        + layer("conv", "Convolution", "a", options, "b")
    )
    stored = [("conv", [np.full((1, 1, 1, 1), n, np.float32)]) for n in (2, 3)]
    caffemodel.write("w", stored)
    net = run("net.prototxt", "w", data=np.ones((1, 1, 1, 1)))
    assert (net.blobs["a"].data.item(), net.blobs["b"].data.item()) == (2, 6)
    caffemodel.write("w", stored[:1])
    with pytest.raises(caffe.Error, match="how many layers are named 'conv'"):
        run("net.prototxt", "w")


@pytest.mark.parametrize(
    "trap, mended, advice",
    [
        (
            conv("odd", "data", "kernel_size: 4 stride: 2", "Deconvolution"),
            'stride: 2 weight_filler { type: "bilinear" }',
            "bilinear",
        ),
        (pool("odd", "data", "kernel_size: 1 stride: 2"), "stride: 2 round_mode: FLOOR", "round_mode: FLOOR"),
    ],
)
def test_a_silent_trap_gets_a_warning(here, capfd, trap, mended, advice):
    for text, warns in ((trap, True), (trap.replace("stride: 2", mended), False)):
        run(save(data(1, 4, 6, 6) + text), data=noise(1, 4, 6, 6))
        printed = capfd.readouterr().err
        assert ("layer 'odd'" in printed and advice in printed) == warns
