"""A predictor's pass as a CUDA graph: on a card, or through scripts/gpu_stand_in.sh."""

import numpy as np
import pytest

import ecaffe
from basics import assert_close, save
from ecaffe import background
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.nets import mobile, resnet
from ecaffe.caffe.runtime import caffemodel, devices, network
from ecaffe.caffe.runtime.planned import PlannedNet
from nets import SMALL, conv, data, layer, pool, run, seed

ENOUGH = 7  # passes, to record a graph and replay it
WITH_SKIPS = (
    data(1, 3, 30, 30)
    + conv("fine", "data", "kernel_size: 5 pad: 2")
    + pool("small", "fine")
    + conv("up", "small", "kernel_size: 4 stride: 2", "Deconvolution")
    + layer("cut", "Crop", "up fine", "crop_param { axis: 2 offset: 1 }")
    + layer("gate", "Eltwise", "cut fine", "eltwise_param { operation: PROD }")
    + layer("both", "Concat", "gate fine")
    + layer("y", "Softmax", "both")
)


def planned(text):
    weights = seed(save(text))
    nodes = network.predicting(graph.resolve(prototxt.read("net.prototxt")).nodes)
    return PlannedNet(nodes, caffemodel.read(weights).layers, nodes[-1].tops), weights


def images(count, side=30):
    return np.random.default_rng(side).standard_normal((count, 1, 3, side, side)).astype(np.float32)


def passes(net, inputs):
    return np.array([net.run([x])[0].copy() for x in inputs])


def assert_as_on_the_cpu(got, net, weights, inputs, tolerance=1e-4):
    device = devices.current()
    ecaffe.set_device("cpu")
    wanted = [run("net.prototxt", weights, data=x).blobs[net.outputs[0].name].data.copy() for x in inputs]
    ecaffe.set_device(device)
    assert_close(got, np.array(wanted), tolerance)


NETS = {
    "plain": lambda: SMALL,
    "skips": lambda: WITH_SKIPS,
    "resnet": lambda: resnet.ResNet((1, 1, 1, 1), True, 3, 8).net().text(),
    "efficientnet": lambda: mobile.efficientnet_b0().text(),
}


@pytest.mark.parametrize(
    "name, pin", [*((name, "im2col") for name in NETS), *(("skips", pin) for pin in ("", "aligned", "cudnn", "fft"))]
)
def test_a_replayed_pass_follows_its_input(here, gpu, monkeypatch, name, pin):
    monkeypatch.setenv("ECAFFE_CONV", pin)
    (net, weights), inputs = planned(NETS[name]()), images(ENOUGH)
    got = passes(net, inputs)
    assert net.replays >= 3
    assert_as_on_the_cpu(got, net, weights, inputs)


def test_a_graph_ends_with_what_it_took_for_granted(here, gpu):
    net, weights = planned(WITH_SKIPS)
    other, _ = planned(WITH_SKIPS)

    def in_another_thread(inputs):
        with background.workers(1) as thread:
            thread.submit(devices.enter, gpu)
            return thread.submit(passes, net, inputs).result()

    def in_tf32(inputs):
        with devices.rounding_to("tf32"):
            return passes(net, inputs)

    def after_the_scratch_moved(inputs):
        passes(other, images(1, 200))
        return passes(net, inputs)

    changes = [(lambda x: passes(net, x), 40), (in_another_thread, 30), (in_tf32, 30), (after_the_scratch_moved, 30)]
    for change, side in changes:
        before = net.replays
        passes(net, images(ENOUGH))
        recorded = net.replays
        got = change(images(1, side))
        assert before < recorded == net.replays
        assert_as_on_the_cpu(got, net, weights, images(1, side), 2e-2 if change is in_tf32 else 1e-4)


def test_an_output_that_is_held_is_not_overwritten_by_a_replay(here, gpu):
    (net, weights), inputs = planned(SMALL), images(2)
    passes(net, images(ENOUGH))
    held = [net.run([x])[0] for x in inputs]
    assert net.replays
    assert_as_on_the_cpu(np.array(held), net, weights, inputs)


def test_a_net_that_needs_the_host_runs_layer_by_layer_with_a_note(here, gpu, capfd):
    net, weights = planned(SMALL + layer("y", "ArgMax", "fc", "argmax_param { out_max_val: true }"))
    inputs = images(ENOUGH)
    got = passes(net, inputs)
    said = capfd.readouterr().err
    assert net.replays == 0 and said.count("not as a CUDA graph") == 1 and "on the host" in said, said
    assert_as_on_the_cpu(got, net, weights, inputs)


def test_a_graph_that_lacks_some_of_the_work_is_dropped(here, gpu, capfd, monkeypatch):
    if devices.gpus()[0][0][0] != "stand-in":
        pytest.skip("only the stand-in can be told to lose work")
    monkeypatch.setenv("ECAFFE_STAND_IN_LOSES_WORK", "1")
    (net, weights), inputs = planned(WITH_SKIPS), images(ENOUGH)
    got = passes(net, inputs)
    assert "output differs" in capfd.readouterr().err and net.replays == 1
    assert_as_on_the_cpu(got, net, weights, inputs)


def test_graphs_can_be_switched_off(here, gpu, monkeypatch):
    monkeypatch.setenv("ECAFFE_GRAPH", "off")
    net, _ = planned(SMALL)
    passes(net, images(ENOUGH))
    assert net.replays == 0
