"""Choosing a device, `doctor`, and whole nets on a GPU where there is one."""

import json
import re
import subprocess
import sys
from pathlib import Path

import caffe
import numpy as np
import pytest
import skimage.data

import ecaffe
from basics import assert_close, save
from ecaffe.caffe.runtime import caffemodel, devices
from ecaffe.caffe.verify import references
from ecaffe.training.run import Run
from nets import SMALL


def test_doctor_checks_every_layer_of_ours_on_every_device(cli):
    code, printed = cli("doctor", "--json")
    found = json.loads(printed[printed.index("{") : printed.rindex("}") + 1])
    assert code == 0 and found["ok"] and {check["device"] for check in found["checks"]} == set(found["devices"])
    sources = (Path(__file__).parents[3] / "caffe_ext/src/caffe/layers").glob("*.cpp")
    registered = " ".join(re.findall(r"REGISTER_\w+\((.*)\)", "".join(path.read_text() for path in sources)))
    ours = set(re.findall(r"\w+", registered)) & set(caffe.layer_type_list())
    assert {check["layer"].split()[0] for check in found["checks"]} == ours


@pytest.mark.parametrize("fault", [np.nan, 1.001])
def test_doctor_fails_on_a_difference(cli, monkeypatch, fault):
    right = references._pool
    monkeypatch.setattr(references, "_pool", lambda x, reduce: fault * right(x, reduce=reduce))
    code, printed = cli("doctor")
    assert code == 1 and "FAILED" in printed


@pytest.mark.parametrize("device, cause", [("cuda:99", "Cannot use cuda:99: "), ("gpu", "auto, cpu or cuda:N")])
def test_a_device_that_is_not_there_says_why(cli, here, device, cause):
    code, printed = cli("inspect", save(SMALL), "--device", device)
    assert code == 2 and cause in printed and (device == "gpu" or devices.gpus()[1] in printed)
    assert cli("inspect", "net.prototxt", "--device", "cpu")[0] == 0


def test_the_cudnn_engine_falls_back_with_a_note(here):
    save(SMALL.replace("pad: 1", "pad: 1 engine: CUDNN"))
    script = "import caffe; caffe.Net('net.prototxt', caffe.TEST).forward()"  # the note comes once in a process
    assert "no cuDNN" in subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stderr.decode()


def test_a_dense_net_verifies_on_a_gpu_and_gives_the_cpus_output(here, gpu, resnet18):
    dense, cat = ecaffe.densify(resnet18.net, "dense.prototxt", output_stride=4).net, skimage.data.chelsea()
    assert ecaffe.verify(resnet18.net, dense, weights=resnet18.weights, image=cat).ok
    on_gpu = ecaffe.forward(dense, resnet18.weights, cat)["prob"]
    ecaffe.set_device("cpu")
    assert_close(on_gpu, ecaffe.forward(dense, resnet18.weights, cat)["prob"])


def test_a_gpu_trains_as_the_cpu_does(here, gpu, shapes_data, tiny_backbone):
    for device in (gpu, "cpu"):
        ecaffe.set_device(device)
        ecaffe.train(
            "segment",
            shapes_data,
            device,
            backbone=tiny_backbone,
            output_stride=8,
            steps=5,
            crop=64,
            precision="float32",
        )
    assert_close(*([entry["loss"] for entry in Run(name).history()] for name in (gpu, "cpu")), 1e-3)
    start, on_gpu, on_cpu = (caffemodel.read(x).layers for x in (Run(gpu).start, Run(gpu).weights, Run("cpu").weights))
    for name in ("conv1", "scale_conv1"):  # through the fused norms
        moved = [np.concatenate([(a - b).ravel() for a, b in zip(x[name], start[name])]) for x in (on_gpu, on_cpu)]
        assert np.corrcoef(*moved)[0, 1] > 0.99
