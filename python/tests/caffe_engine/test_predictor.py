"""The predictor against the plain net, which is the reference."""

import os
import random
import sys

import caffe
import numpy as np
import pytest

import ecaffe
from basics import assert_close, save
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.inference.predictor import Runner
from ecaffe.caffe.nets import fcn, mobile, resnet
from ecaffe.caffe.runtime import caffemodel, devices, folding, network
from ecaffe.caffe.runtime.planned import PlannedNet
from nets import conv, data, layer, noise, run, seed
from random_nets import RandomNet

NETS = {
    "ResNet": resnet.ResNet((1, 2, 1, 1), bottleneck=True, classes=5, width=8).net,
    "EfficientNet": mobile.efficientnet_b0,
    "FCN": lambda: fcn.voc_fcn(8, (4, 4, 8, 8, 64, 16)),
}


def plain(path, weights, batch):
    net = caffe.Net(str(path), caffe.TEST, weights=str(weights))
    net.blobs["data"].reshape(*batch.shape)
    return {name: values.copy() for name, values in net.forward(data=batch).items()}


def dense_net(name):
    original = save(NETS[name]().text())
    dense = ecaffe.densify(original, "dense.prototxt", output_stride=8).net
    return dense, seed(dense, size=(224, 224))


@pytest.mark.parametrize("name, budget", [*((name, 2**30) for name in NETS), ("ResNet", 0), ("FCN", 20_000)])
def test_it_takes_batches_and_changing_sizes_and_repeats_exactly(here, name, budget):
    dense, weights = dense_net(name)
    predictor = ecaffe.load(dense, weights, budget=budget)
    batches = [noise(1, 3, 224, 224), noise(2, 3, 231, 250), noise(1, 3, 224, 224)]
    results = list(map(predictor.run, batches))
    for name, wanted in plain(dense, weights, batches[1]).items():
        assert_close(results[1][name], wanted)
        assert (results[0][name] == results[2][name]).all()


def test_it_matches_the_plain_net_on_random_graphs(here):
    checked = 0
    for index in range(int(os.environ.get("ECAFFE_RANDOM_GRAPHS", 150))):
        drawn = RandomNet(random.Random(index))
        net = save(drawn.text)
        if "Convolution" not in drawn.text or "ArgMax" in drawn.text or "Threshold" in drawn.text:
            continue
        weights, batch = seed(net), noise(1, 2, *drawn.size)
        got = ecaffe.load(net, weights).run(batch)
        for name, wanted in plain(net, weights, batch).items():
            if np.isfinite(wanted).all():
                assert np.abs(got[name] - wanted).max() <= 1e-4 * max(np.abs(wanted).max(), 1e-3), drawn.text
                checked += 1
    assert checked > 60


def test_a_resnet_block_becomes_three_passes_and_packs_within_the_budget(here):
    net = save(NETS["ResNet"]().text())
    nodes, weights = network.predicting(graph.resolve(prototxt.read(net)).nodes), caffemodel.read(seed(net)).layers
    packed = []
    for budget in (20_000, 2**30):
        planned = PlannedNet(nodes, weights, nodes[-1].tops, budget)
        planned.run([noise(1, 3, 224, 224)])
        packed.append(planned.packed_bytes)
    assert not {"BatchNorm", "Scale", "ReLU", "Eltwise"} & {layer.type for layer in planned.net.layers}
    assert 0 < packed[0] <= 20_000 < packed[1]


def test_a_blob_that_two_layers_read_is_not_folded_away(here):
    text = data(1, 2, 9, 9) + conv("a", "data", "kernel_size: 1") + layer("b", "ReLU", "a") + layer("c", "Scale", "a")
    net = save(text + 'layer { name: "d" type: "Eltwise" bottom: "b" bottom: "b" top: "d" }')
    weights, batch = seed(net), noise(1, 2, 9, 9)
    for name, wanted in plain(net, weights, batch).items():
        assert_close(ecaffe.load(net, weights).run(batch)[name], wanted)


@pytest.mark.parametrize("also_read", ["nothing", "data", "a", "view"])
def test_a_depthwise_layer_overwrites_only_what_is_not_needed_again(here, also_read):
    depthwise = "convolution_param { num_output: 2 group: 2 kernel_size: 3 pad: 1 }"
    text = data(2, 2, 9, 9) + layer("a", "Convolution", "data", depthwise)
    text += layer("view", "Flatten", "a") if also_read == "view" else ""
    text += layer("b", "Convolution", "a", depthwise)
    if also_read in ("data", "a"):
        text += f'layer {{ name: "both" type: "Concat" bottom: "b" bottom: "{also_read}" top: "both" }}'
    net = save(text)
    weights, batch = seed(net), noise(2, 2, 9, 9)
    got = ecaffe.load(net, weights).run(batch)
    for name, wanted in plain(net, weights, batch).items():
        assert_close(got[name], wanted)


def test_real_weights_give_the_plain_nets_scores_and_verify_sees_a_wrong_fold(here, resnet18, monkeypatch):
    dense = ecaffe.densify(resnet18.net, "dense.prototxt", output_stride=8).net
    assert ecaffe.verify(resnet18.net, dense, weights=resnet18.weights, predictor=True).ok
    fold = folding._fold
    monkeypatch.setattr(folding, "_fold", lambda into, factor, shift: fold(into, factor, shift * 1.01))
    assert "predictor differs" in ecaffe.verify(resnet18.net, dense, weights=resnet18.weights, predictor=True).summary()


@pytest.mark.parametrize("batch", [noise(3, 224, 224), noise(1, 4, 224, 224), noise(0, 3, 9, 9), "x", {"y": 0}])
def test_a_wrong_batch_is_refused_and_the_predictor_goes_on(here, batch):
    net = save(NETS["ResNet"]().text())
    predictor = ecaffe.load(net, seed(net))
    with pytest.raises(ecaffe.EcaffeError, match="'data'"):
        predictor.run(batch)
    assert predictor(np.zeros((224, 224, 3), np.uint8))["prob"].shape == (5,)


def test_bfloat16_falls_back_with_a_note(here, monkeypatch):
    monkeypatch.setattr(devices, "has_bfloat16", lambda: False)
    net = save(NETS["ResNet"]().text())
    predictor = ecaffe.load(net, seed(net), precision="bfloat16")
    assert predictor.precision == "float32" and "AMX" in predictor.notes[0]
    with pytest.raises(ecaffe.EcaffeError, match="float32, tf32, bfloat16"):
        ecaffe.load(net, "net.caffemodel", precision="half")


@pytest.mark.parametrize("name", NETS)
def test_our_own_bfloat16_is_near_the_plain_net_and_needs_no_extra(here, monkeypatch, name):
    monkeypatch.setattr(devices, "has_bfloat16", lambda: True)  # plain loops stand in for its instructions
    monkeypatch.setattr(devices, "has_amx", lambda: False)
    monkeypatch.setitem(sys.modules, "ecaffe.caffe.inference.reduced", None)
    dense, weights = dense_net(name)
    predictor = ecaffe.load(dense, weights, precision="bfloat16")
    for batch in (noise(1, 3, 224, 224), noise(2, 3, 231, 250)):
        ((output, wanted),) = plain(dense, weights, batch).items()
        got = predictor.run(batch)[output]
        assert 1e-4 < np.abs(got - wanted).max() / np.ptp(wanted) < 5e-2
        assert (predictor.run(batch)[output] == got).all()


def test_with_amx_bfloat16_goes_to_openvino(here, monkeypatch):
    openvino = pytest.importorskip("ecaffe.caffe.convert.openvino")
    compiled, asked = openvino.compiled, []

    def in_float32(model, threads, precision):
        asked.append(precision)
        return compiled(model, threads, "f32")

    monkeypatch.setattr(devices, "has_amx", lambda: True)
    monkeypatch.setattr(openvino, "compiled", in_float32)
    (dense, weights), batch = dense_net("ResNet"), noise(1, 3, 224, 224)
    got = ecaffe.load(dense, weights, precision="bfloat16").run(batch)
    assert set(asked) == {"bf16"}
    assert_close(got["prob"], plain(dense, weights, batch)["prob"])


@pytest.mark.parametrize("name", NETS)
@pytest.mark.parametrize("precision, tolerance", [("f32", 1e-4), ("bf16", 5e-2)])
def test_the_reduced_path_matches_the_plain_net(here, name, precision, tolerance):
    pytest.importorskip("ecaffe.caffe.convert.openvino")
    from ecaffe.caffe.inference.reduced import ReducedNet, stays_ours

    if precision == "bf16" and not devices.has_bfloat16():
        pytest.skip("this processor has no bfloat16")
    dense, weights = dense_net(name)
    net, stored = prototxt.read(dense), caffemodel.read(weights)
    engine = Runner(net, network.predicting(graph.resolve(net).nodes), stored)
    ours = [node.name for node in engine.nodes if stays_ours(node)]
    assert ours == ["pool5", "fc6"] * (name == "FCN")
    reduced = ReducedNet(engine.nodes_for, stored.layers, precision)
    for batch in (noise(1, 3, 224, 224), noise(2, 3, 231, 250)):
        assert_close(reduced.run([batch])[0], *plain(dense, weights, batch).values(), tolerance)


@pytest.mark.parametrize("make", [mobile.mobilenet_v2, mobile.efficientnet_b0])
def test_a_mobile_nets_blocks_are_fused_where_the_rows_are_long_and_give_the_plain_nets_output(here, make):
    weights = seed(save(make().text()), size=(64, 64))
    dense = str(ecaffe.densify("net.prototxt", "dense.prototxt", output_stride=8).net)
    predictor, kernels = ecaffe.load(dense, weights), []
    for shape in ((2, 3, 135, 263), (1, 3, 40, 41), (1, 3, 264, 300)):
        ((name, got),) = predictor.run(x := noise(*shape)).items()
        assert_close(got, run(dense, weights, data=x).blobs[name].data, 1e-3)  # seeded gates magnify rounding
        kernels.append([layer._kernel for layer in predictor._runner._run.__self__.net.layers])
    assert not {"fused block", "gated product"} & set(kernels[1])
    assert kernels[2].count("fused block") >= 30 or caffe.threads() > 4
    assert kernels[2].count("gated product") == (16 if make is mobile.efficientnet_b0 else 0)
