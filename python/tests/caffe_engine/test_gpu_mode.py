"""Whole jobs in GPU mode: on a card, or through scripts/gpu_stand_in.sh."""

import gc
from pathlib import Path

import caffe
import numpy as np
import pytest

import ecaffe
from basics import assert_close, save
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.nets import mobile, resnet
from ecaffe.caffe.runtime import caffemodel, devices, memory
from ecaffe.training.run import Run
from narrow_fcns import fcn_weights, voc_and_sbd
from nets import SMALL, data, layer, noise, run, seed


@pytest.fixture
def stand_in(gpu):
    if devices.gpus()[0][0][0] != "stand-in":
        pytest.skip("only the stand-in's memory and driver can be set")


def test_a_mobile_net_verifies_and_its_predictor_gives_the_cpus_output(here, gpu):
    net = save(mobile.efficientnet_b0().text())
    weights = seed(net, size=(64, 64))
    dense = ecaffe.densify(net, "dense.prototxt", output_stride=8).net
    assert ecaffe.verify(net, dense, weights=weights, size=(64, 64), predictor=True).ok
    batches = [np.random.default_rng(0).standard_normal(shape) for shape in ((1, 3, 64, 64), (2, 3, 70, 65))]
    on_gpu = list(map(ecaffe.load(dense, weights).run, batches))
    ecaffe.set_device("cpu")
    for got, wanted in zip(on_gpu, map(ecaffe.load(dense, weights).run, batches)):
        assert_close(got["head"], wanted["head"])


def test_a_stopped_training_resumes_with_its_kernels_to_the_same_weights(
    here, gpu, shapes_data, tiny_backbone, monkeypatch
):
    monkeypatch.delenv("ECAFFE_CONV", raising=False)

    def train(out, **more):
        ecaffe.train(
            "segment", shapes_data, out, backbone=tiny_backbone, steps=104, crop=32, batch=1, hold_out=0, **more
        )

    def stop(what, done, total):
        if what.startswith("training") and done == 102:
            raise KeyboardInterrupt

    train("whole")
    with pytest.raises(KeyboardInterrupt):
        train("stopped", progress=stop)
    winners = caffe._caffe.gpu_winners()
    caffe._caffe.set_gpu_winners(dict.fromkeys(winners, "aligned im2col"))  # as if a new process had measured so
    train("stopped")
    assert caffe._caffe.gpu_winners() == winners and any("tf32" in kind for kind in winners)
    whole, resumed = (caffemodel.read(Run(name).weights).layers for name in ("whole", "stopped"))
    for name in whole:
        assert (resumed[name][0] == whole[name][0]).all()


@pytest.mark.parametrize("pin", ["", "aligned", "cudnn", "depthwise", "fft"])
def test_a_few_steps_of_dense_fcn_reach_float32s_losses_within_tf32s_rounding(
    here, gpu, narrow, shapes_data, monkeypatch, pin
):
    Path("w").write_bytes(fcn_weights(narrow, 8, old=False))
    solver = narrow / "dense-8s/solver.prototxt"
    solver.write_text(solver.read_text().replace("1e-8", "1e-10"))  # or one step would change conv1_1 by half
    options = {"solver": solver, "weights": "w", "classes": 21, "steps": 2}
    monkeypatch.setenv("ECAFFE_CONV", "im2col")
    ecaffe.train("segment", shapes_data, "full", precision="float32", **options)
    monkeypatch.setenv("ECAFFE_CONV", pin)
    said = []
    ecaffe.train("segment", shapes_data, "rounded", say=said.append, **options)
    full, rounded = (np.array([entry["loss"] for entry in Run(name).history()]) for name in ("full", "rounded"))
    assert ("trains in tf32" in said[-1]) == devices.has_tensor_cores()
    assert_close(rounded, full, 3e-3)


@pytest.mark.parametrize(
    "precision, least, most", [("float32", 0, 1e-5), ("tf32", 1e-5, 2e-3), ("bfloat16", 1e-4, 2e-2)]
)
def test_a_predictor_rounds_as_it_is_asked_to_and_a_plain_net_never_does(here, stand_in, precision, least, most):
    weights, x = seed(save(SMALL)), noise(1, 3, 30, 30)
    got = ecaffe.load("net.prototxt", weights, precision).run(x)["fc"]
    plain = run("net.prototxt", weights, data=x).blobs["fc"].data.copy()
    ecaffe.set_device("cpu")
    wanted = run("net.prototxt", weights, data=x).blobs["fc"].data
    assert_close(plain, wanted, 1e-5)
    assert least <= np.abs(got - wanted).max() / np.ptp(wanted) < most


def test_doctor_and_the_benchmark_name_the_kernels_that_ran(cli, gpu, monkeypatch):
    monkeypatch.setenv("ECAFFE_CONV", "fft")
    kernels = {check.layer: check.kernel for check in ecaffe.doctor().checks if check.device == gpu}
    assert kernels["EConv 7x7, eST 2"] == "fft / fft / fft" and kernels["EConv 3x3, eST 2"].startswith("im2col")
    monkeypatch.setenv("ECAFFE_CONV", "depthwise")
    code, printed = cli(
        "bench",
        "--only",
        "mobilenetv2-dense",
        "--quick",
        "--no-peers",
        "--profile",
        "--device",
        gpu,
        "--precision",
        "float32",
    )
    assert code == 0 and " depthwise " in printed and "im2col" in printed and "GFLOP/s" not in printed, printed


def test_a_reproduce_script_reaches_its_tables(here, cli, gpu, narrow):
    voc_and_sbd(2012)
    for stride in (32, 16, 8):
        Path(f"fcn-{stride}s.caffemodel").write_bytes(fcn_weights(narrow, stride, old=True))
    options = ["--data", "tree", "--weights", ".", "--prototxt", narrow, "--steps", 1, "--device", "cuda"]
    code, printed = cli("reproduce", "voc2012", *options)
    assert code == 0 and "device: cuda:0" in printed and "| dpoa-8s-distil |" in printed, printed


@pytest.mark.parametrize("kind", ["SoftmaxWithLoss", "Accuracy"])
@pytest.mark.parametrize("label", [-1, 3, np.nan])
def test_a_label_out_of_range_is_refused(here, gpu, kind, label):
    labels = 'layer { name: "label" type: "Input" top: "label" input_param { shape { dim: 1 dim: 1 dim: 2 dim: 2 } } }'
    judge = f'layer {{ name: "judge" type: "{kind}" bottom: "data" bottom: "label" top: "judge" }}'
    net = caffe.Net(str(save(data(1, 3, 2, 2) + labels + judge)), caffe.TEST)
    net.blobs["label"].data[0, 0, 1, 1] = label
    with pytest.raises(caffe.Error, match="label"):
        net.forward()


def test_work_goes_on_after_memory_ran_out(here, stand_in, monkeypatch):
    net = caffe.Net(str(save(data(1, 1, 1000, 1000) + layer("y", "TanH", "data"))), caffe.TEST)
    with monkeypatch.context() as small, pytest.raises(caffe.Error, match="out of memory"):
        small.setenv("ECAFFE_STAND_IN_BYTES", "1000")
        net.forward()
    net = caffe.Net("net.prototxt", caffe.TEST)
    assert_close(net.forward(data=np.ones((1, 1, 1000, 1000)))["y"][0, 0, 0, :2], np.tanh([1, 1]))


@pytest.mark.parametrize("learns", [False, True])
@pytest.mark.parametrize("make", [resnet.ResNet((1, 1, 1, 1), True, 3, 8).net, mobile.mobilenet_v2])
def test_the_memory_estimate_is_near_what_the_device_counts(here, stand_in, make, learns):
    net = make()
    net.layers[0].proto.input_param.shape[0].dim[0] = 2
    last = graph.resolve(net).outputs[-1].name
    save(net.text() + layer("loss", "Reduction", last, "loss_weight: 1") * learns)
    Path("solver").write_text('net: "net.prototxt" type: "Adam" base_lr: 0 lr_policy: "fixed"')
    free = caffe._caffe.free_gpu_bytes()
    held = caffe.AdamSolver("solver") if learns else caffe.Net("net.prototxt", caffe.TEST)
    held.step(1) if learns else held.forward()
    estimate = memory.plain_bytes(graph.resolve(prototxt.read("net.prototxt")).nodes, 2, learns, on_gpu=True)
    assert 0.9 < estimate / (free - caffe._caffe.free_gpu_bytes()) < 1.2


def test_the_memory_check_counts_what_others_hold(here, stand_in, monkeypatch):
    used = devices.gpus()[0][0][1] - caffe._caffe.free_gpu_bytes()
    monkeypatch.setenv("ECAFFE_STAND_IN_BYTES", str(used + 10**8))
    nodes = graph.resolve(prototxt.read(save(data(1, 8, 1000, 1000) + layer("y", "TanH", "data")))).nodes
    memory.require(nodes, "net", "")
    other = caffe.Net("net.prototxt", caffe.TEST)
    other.forward()
    with pytest.raises(ecaffe.EcaffeError, match="would need"):
        memory.require(nodes, "net", "")


def test_an_old_driver_stops_a_job_that_asked_for_a_gpu(here, cli, stand_in, monkeypatch):
    monkeypatch.setenv("ECAFFE_STAND_IN_OLD_DRIVER", "1")
    monkeypatch.setattr(devices, "has_nvidia_card", lambda: True)
    assert ecaffe.set_device() == "cpu" and "driver version is insufficient" in devices.described()
    monkeypatch.setenv("ECAFFE_DEVICE", "cuda")
    code, printed = cli("doctor")
    assert code == 2 and "driver version is insufficient" in printed


def test_a_finished_training_leaves_the_device_as_it_found_it(here, stand_in, shapes_data, tiny_backbone):
    def train(out):
        ecaffe.train("segment", shapes_data, out, backbone=tiny_backbone, steps=1, crop=32, batch=1, hold_out=0)

    train("first")  # which sizes the scratch memory
    gc.disable()  # nothing may wait for the collector
    try:
        free = caffe._caffe.free_gpu_bytes()
        train("second")
        assert caffe._caffe.free_gpu_bytes() == free
    finally:
        gc.enable()
