"""Exports, opened as their users would: with ONNX Runtime, and with safetensors."""

import random
from contextlib import suppress
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import safetensors.numpy
from PIL import Image

import ecaffe
from basics import assert_close, save
from ecaffe import files
from ecaffe.caffe.convert import state_dicts
from ecaffe.caffe.convert.onnx import writer
from ecaffe.caffe.graph import graph, prototxt
from ecaffe.caffe.nets import fcn, googlenet
from ecaffe.caffe.runtime import caffemodel
from nets import SMALL, conv, data, layer, noise, run, seed
from random_nets import RandomNet


def assert_runs_alike(net, weights, *sizes):
    onnx.checker.check_model("m.onnx", full_check=True)
    session = onnxruntime.InferenceSession("m.onnx")
    for size in sizes:
        x = noise(2, session.get_inputs()[0].shape[1], *size)
        ours = run(str(net), str(weights), data=x)
        for output, values in zip(session.get_outputs(), session.run(None, {"data": x})):
            assert_close(values, ours.blobs[output.name].data)


@pytest.mark.parametrize("name", ["fcn-8s", "resnet18", "googlenet", "inception-v3"])
def test_onnx_runtime_gives_a_dense_nets_outputs_at_any_size(here, request, name):
    sizes = {"fcn-8s": [(64, 64), (45, 71)], "inception-v3": [(299, 299), (331, 315)]}.get(
        name, [(224, 224), (225, 263)]
    )
    if name == "resnet18":
        model = request.getfixturevalue("resnet18")
        net, weights = model.net, model.weights
    elif name == "inception-v3":
        weights = seed(net := request.getfixturevalue("test_data") / "nets/inception-v3/deploy.prototxt")
    else:
        net = save((fcn.voc_fcn(8, (4, 4, 8, 8, 8, 16)) if name == "fcn-8s" else googlenet.googlenet()).text())
        weights = seed(net, size=sizes[0])
    plan = {"start": "pool3"} if name == "fcn-8s" else {"output_stride": 16}
    dense = ecaffe.densify(net, "dense.prototxt", weights=weights, weights_out="dense.caffemodel", **plan)
    assert " and " in ecaffe.export(dense.net, dense.weights, "m.onnx", size=sizes[0]).notes[-1]
    assert_runs_alike(dense.net, dense.weights, sizes[1])


def test_random_graphs_and_their_dense_forms_export(here):
    exported = 0
    for number in range(100):
        net = RandomNet(random.Random(number))
        if "Convolution" not in net.text:
            continue
        paths = [save(net.text)]
        windows = [w for node in graph.resolve(prototxt.parse(net.text)).nodes for w in node.windows]
        if any(w.overhang > w.span and not w.clipped for w in windows):
            continue  # at some sizes Caffe pools a window that lies outside its input, and gets no number
        with suppress(ecaffe.EcaffeError):
            paths.append(ecaffe.densify(paths[0], "dense.prototxt", **net.plan()).net)
        for path in paths:
            ecaffe.export(path, weights := seed(path), "m.onnx")
            assert_runs_alike(path, weights, net.size)
        exported += len(paths)
    assert exported > 60


@pytest.mark.parametrize(
    "kind, bottoms, options, tops",
    [
        *((kind, "c", "", "y") for kind in ("AbsVal", "BNLL", "Sigmoid", "Swish", "Threshold")),
        ("ArgMax", "c", "argmax_param { axis: 1 }", "y"),
        ("Clip", "c", "clip_param { min: -0.3 max: 0.5 }", "y"),
        ("EdgePad", "c", "edge_pad_param { top: -1 left: 2 bottom: 3 right: -2 }", "y"),
        ("Eltwise", "c d", "eltwise_param { coeff: 2 coeff: -1 }", "y"),
        *(("Eltwise", "c d", f"eltwise_param {{ operation: {how} }}", "y") for how in ("PROD", "MAX")),
        ("Exp", "c", "exp_param { base: 2 scale: 0.5 shift: 1 }", "y"),
        ("Log", "c", "log_param { base: 10 shift: 3000 }", "y"),
        ("Power", "c", "power_param { power: 2 scale: 3 shift: 1 }", "y"),
        ("ReLU", "c", "relu_param { negative_slope: 0.1 }", "y"),
        ("Scale", "c d", "scale_param { axis: 0 }", "y"),
        ("Slice", "c", "slice_param { slice_point: 1 }", "y z"),
        ("Split", "c", "", "y z"),
        ("Tile", "c", "tile_param { tiles: 2 }", "y"),
    ],
)
def test_each_other_layer_exports(here, kind, bottoms, options, tops):
    start = data(1, 3, 9, 8) + conv("c", "data", "kernel_size: 1") + conv("d", "data", "kernel_size: 1")
    net = save(start + layer("y", kind, bottoms, options, tops))
    ecaffe.export(net, weights := seed(net), "m.onnx")
    assert_runs_alike(net, weights, (7, 12))


def test_a_failed_check_or_a_refusal_writes_nothing(cli, here, monkeypatch):
    command = ("export", save(SMALL), "--weights", seed("net.prototxt"), "-o", "m.onnx")
    monkeypatch.setitem(writer.WRITERS, "ReLU", writer.WRITERS["Dropout"])
    code, printed = cli(*command)
    assert code == 1 and "'fc' differs" in printed
    save(SMALL + layer("norm", "MVN", "fc"))
    code, printed = cli(*command)
    assert code == 2 and "'norm'" in printed and not Path("m.onnx").exists()


@pytest.mark.parametrize("name", ["timm/resnet18.a1_in1k", "microsoft/resnet-50"])
def test_import_densify_dpoa_export_returns_the_tensors_bit_for_bit(here, resnet18, name):
    model = ecaffe.import_model(name, "model")
    dense = ecaffe.densify(
        model.net, "dense.prototxt", output_stride=8, weights=model.weights, weights_out="dense.caffemodel"
    )
    ecaffe.dpoa(model.net, dense.weights, "dpoa.caffemodel")
    theirs = safetensors.numpy.load_file(state_dicts.locate(name))
    for net, weights in ((model.net, "dpoa.caffemodel"), (dense.net, dense.weights)):
        assert ecaffe.export(net, weights, "m.safetensors").notes == []
        ours = safetensors.numpy.load_file("m.safetensors")
        assert ours.keys() == theirs.keys()
        assert all(
            (x.dtype, x.shape, x.tobytes()) == (ours[k].dtype, ours[k].shape, ours[k].tobytes())
            for k, x in theirs.items()
        )


def test_a_fine_tuned_classifier_goes_back_under_the_original_names(here, resnet18, labelled):
    trained = ecaffe.train("classify", labelled / "rooms", "run", backbone=resnet18.net.parent, steps=2, crop=32)
    ecaffe.export(trained.net, trained.weights, "m.safetensors")
    ours, layers = safetensors.numpy.load_file("m.safetensors"), caffemodel.read(trained.weights).layers
    assert ours.keys() == safetensors.numpy.load_file(state_dicts.locate("timm/resnet18.a1_in1k")).keys()
    assert (ours["fc.weight"] == layers["scores"][0][..., 0, 0]).all() and ours["fc.weight"].shape == (3, 512)
    with pytest.raises(ecaffe.EcaffeError, match="import it again"):
        ecaffe.export(save(SMALL), seed("net.prototxt"), "m.safetensors")


def test_inspect_draws_the_net_beside_its_dense_form(cli, here, resnet18):
    assert cli("inspect", resnet18.net, "--plot")[0] == 0 and np.asarray(Image.open("net.png")).std() > 10
    files.write("net.prototxt", SMALL.replace("conv2", "$x_$"))
    ecaffe.densify("net.prototxt", "dense.prototxt", output_stride=1)
    ecaffe.inspect("net.prototxt", plot="net.svg", dense="dense.prototxt")
    assert all(f"<!-- {text} -->" in Path("net.svg").read_text() for text in ("Pooling", "EPool", "$x_$", "eST"))
