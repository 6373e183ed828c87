"""Operators as exporters write them, and files that must be refused."""

import os
import random
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from torch import nn
from torch.nn import functional

import ecaffe
from basics import assert_close
from ecaffe.caffe.convert.onnx import reader
from ecaffe.caffe.graph import graph, prototxt
from nets import noise, run
from onnx_nets import assert_dense_verifies, assert_imports, exported, model, node
from torch_nets import Calling

FILTERS = noise(4, 4, 3, 3)
STRIDED = node("Conv", "x w", "c", strides=[2, 2], pads=[1] * 4)


def types_of(written):
    return [layer.proto.type for layer in prototxt.read(written.net).layers[1:]]


@pytest.mark.parametrize(
    "nodes, constants, kinds",
    [
        ([node("Sigmoid", "c", "s"), node("Mul", "s c", "y")], {}, "SiLU"),
        (
            [
                node("Add", "c three", "a"),
                node("Clip", "a zero six", "b"),
                node("Mul", "c b", "m"),
                node("Div", "m six", "y"),
            ],
            {"three": 3.0, "zero": 0.0, "six": 6.0},
            "HardSwish",
        ),
        ([node("HardSigmoid", "c", "y", alpha=0.25)], {}, "HardSigmoid"),
        ([node("Add", "c b", "y")], {"b": noise(1, 4, 1, 1)}, ""),
        ([node("Conv", "c w", "y", auto_pad="SAME_UPPER", strides=[2, 2])], {}, "EConv"),
        ([node("Conv", "c w", "y", auto_pad="SAME_LOWER", strides=[2, 2])], {}, "EConv"),
        ([node("Pad", "c p", "a"), node("Conv", "a w", "y")], {"p": [0, 0, 0, 1, 0, 0, 2, 1]}, "EConv"),
        (
            [node("Pad", "c p", "a"), node("MaxPool", "a", "y", kernel_shape=[3, 3])],
            {"p": [0, 0, 1, 1] * 2},
            "Pad Pooling",
        ),
        ([node("MaxPool", "c", "y", kernel_shape=[3, 3], strides=[2, 2], pads=[0, 0, 1, 1])], {}, "EPool"),
        ([node("MaxPool", "c", "y", kernel_shape=[3, 3], strides=[2, 2], ceil_mode=1)], {}, "Pooling"),
        ([node("AveragePool", "c", "y", kernel_shape=[3, 3], pads=[1] * 4)], {}, "EPool"),
        (
            [node("AveragePool", "c", "y", kernel_shape=[3, 3], pads=[0, 0, 1, 1], count_include_pad=1)],
            {},
            "Pad Pooling",
        ),
        (
            [node("ConvTranspose", "c w", "y", strides=[2, 2], pads=[1] * 4, output_padding=[1, 1])],
            {},
            "Deconvolution Pad",
        ),
        ([node("Slice", "c s e a k", "y")], {"s": [1, 0], "e": [99, 99], "a": [2, 3], "k": [2, 2]}, "Pad EPool"),
        ([node("Slice", "c s e a", "y")], {"s": [1], "e": [3], "a": [1]}, "Slice Silence Silence"),
        ([node("ReduceMean", "c", "m", axes=[2, 3]), node("Add", "m c", "y")], {}, "Pooling Flatten Bias"),
        (
            [node("Transpose", "c", "t", perm=[0, 2, 3, 1]), node("Flatten", "t", "f"), node("MatMul", "f m", "y")],
            {"m": noise(168, 5)},
            "InnerProduct",
        ),
    ],
)
def test_a_pattern_becomes_the_layers_that_a_person_would_write(here, nodes, constants, kinds):
    written = assert_imports(model([STRIDED, *nodes], w=FILTERS, **constants))
    assert types_of(written) == ["Convolution", *kinds.split()]
    assert_dense_verifies(written, 1)


@pytest.mark.parametrize(
    "how",
    [
        {"scale_factor": 2},
        {"scale_factor": 4, "mode": "bilinear"},
        {"size": (48, 64), "mode": "bilinear"},
        {"size": (48, 64), "mode": "bilinear", "align_corners": True},
    ],
)
def test_a_decoder_imports_trains_and_predicts_at_any_size(here, how):
    def forward(x, a, b, c, d):
        fine = a(x).relu()
        coarse = b(fine).relu()
        context = functional.interpolate(c(coarse.mean((2, 3), keepdim=True)), coarse.shape[2:], mode="bilinear")
        merged = fine + functional.interpolate(coarse + context, scale_factor=2)
        return functional.interpolate(d(merged), **how)

    torch.manual_seed(0)
    module = Calling(
        forward, nn.Conv2d(3, 4, 3, 2, 1), nn.Conv2d(4, 4, 3, 2, 1), nn.Conv2d(4, 4, 1), nn.Conv2d(4, 2, 1)
    )
    written = assert_imports(exported(module, (48, 64)))
    dense = assert_dense_verifies(written, 2)
    for net in (written, dense) if how.get("scale_factor") != 4 else ():
        labels = ecaffe.predict("segment", net.net, np.zeros((37, 50, 3), np.uint8), weights=net.weights).rows[0][
            "labels"
        ]
        assert labels.shape == (37, 50)
        ecaffe.export(net.net, net.weights, "back.onnx")


def test_a_model_with_its_channels_last_and_no_size_takes_the_size_that_is_given(here):
    nodes = [node("Transpose", "x", "t", perm=[0, 3, 1, 2]), node("Conv", "t w", "y")]
    written = ecaffe.import_model(model(nodes, ("n", "h", "w", 4), w=FILTERS), "net", size=(9, 11))
    assert written.outputs == {"y": [1, 4, 7, 9]} and "channels last" in written.notes[0]


def test_all_nodes_that_cannot_come_are_named_and_output_cuts_before_them(cli, here):
    nodes = [
        STRIDED,
        node("Sin", "c", "a"),
        node("Softmax", "a", "b", axis=3),
        node("NonZero", "b", "n"),
        node("Cos", "n", "y"),
    ]
    code, printed = cli("import", model(nodes, w=FILTERS), "-o", "net")
    assert code == 2 and not Path("net").exists()
    assert all(
        f"node 'the {name}' ({kind})" in printed for name, kind in zip("abny", ("Sin", "Softmax", "NonZero", "Cos"))
    )
    assert cli("import", "m.onnx", "-o", "net", "--output", "c")[0] == 0
    assert "Did you mean 'the c'" in cli("import", "m.onnx", "-o", "net", "--output", "the cc")[1]


def test_a_wrong_import_is_not_written(here, monkeypatch):
    monkeypatch.setitem(reader.READERS, "Relu", lambda op: op.pointwise("AbsVal"))
    nodes = [STRIDED, node("Relu", "c", "r"), node("Softmax", "r", "y", axis=1)]
    with pytest.raises(ecaffe.CheckFailed, match="differs from ONNX Runtime's"):
        ecaffe.import_model(model(nodes, w=1000 * FILTERS - 1e-3), "net")
    assert not Path("net").exists()


def test_a_softmax_of_large_scores_passes(here):
    nodes = [node("Conv", "x w b", "c"), node("Softmax", "c", "y", axis=1)]
    written = ecaffe.import_model(model(nodes, (1, 64, 24, 24), w=noise(32, 64, 3, 3), b=np.full(32, 1e5)), "net")
    ecaffe.export(written.net, written.weights, "back.onnx")


@pytest.mark.parametrize("name", "deep-landmark hyperlpr-char lenet mtcnn-det1 mtcnn-det2 mtcnn-det3".split())
def test_real_weights_go_out_to_onnx_and_come_back(here, test_data, name):
    net, weights = (test_data / "nets" / name / file for file in ("deploy.prototxt", "weights.caffemodel"))
    dense = ecaffe.densify(net, "dense.prototxt", output_stride=1, weights=weights, weights_out="dense.caffemodel")
    ecaffe.export(dense.net, dense.weights, "dense.onnx")
    ecaffe.export(net, weights, "m.onnx")
    image = graph.resolve(prototxt.read(net)).nodes[0].tops[0]
    shape = (1, *image.dims[1:])
    back, inputs = ecaffe.import_model("m.onnx", "back", size=shape[2:]), {image.name: noise(*shape)}
    imported = run(str(back.net), str(back.weights), **inputs)
    for output, wanted in ecaffe.load(net, weights).run(inputs).items():
        assert_close(imported.blobs[output].data, wanted)


def test_names_stay_text(here):
    planted = 'a"\n# ecaffe preprocessing: {"order": "XYZ"}\n} layer { type: "Python'
    first = node("Conv", "x w", "y", strides=[2, 2])
    first.name = planted
    written = ecaffe.import_model(model([first], w=FILTERS), "net")
    net = prototxt.read(assert_dense_verifies(written, 1).net)
    assert [x.name for x in net.layers[1:]] == [planted.replace("\n", "_")] and net.records["preprocessing"][
        "order"
    ] == "RGB"


def with_external_data(location):
    Path("folder").mkdir(exist_ok=True)
    loaded = onnx.load(model([node("Conv", "x w", "y")], w=FILTERS))
    onnx.save(loaded, "folder/m.onnx", save_as_external_data=True, location="m.data", size_threshold=0)
    stored = onnx.load("folder/m.onnx", load_external_data=False)
    stored.graph.initializer[0].external_data[0].value = location
    Path("folder/m.onnx").write_bytes(stored.SerializeToString())
    return "folder/m.onnx"


def test_external_data_is_read_from_the_models_folder_alone(cli, here):
    assert_imports(with_external_data("m.data"))
    Path("outside.data").write_bytes(Path("folder/m.data").read_bytes())
    Path("folder/link.data").symlink_to("../outside.data")
    Path("folder/short.data").write_bytes(b"1234")
    for location, message in (
        ("../outside.data", "outside the model's folder"),
        (str(here / "outside.data"), "outside the model's folder"),
        ("link.data", "outside the model's folder"),
        ("absent.data", "is not beside it"),
        ("short.data", "cut off"),
    ):
        code, printed = cli("import", with_external_data(location), "-o", "other")
        assert code == 2 and message in printed


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: model([node("Relu", "x", "y")] * 50_001), "limit of 50,000"),
        (lambda: model([node("ConstantOfShape", "s", "w"), node("Conv", "x w", "y")], s=[10**6, 10**6, 1, 1]), "2 GB"),
        (lambda: model([node("Relu", "x", "y")], (1, 3, 10**6, 10**6)), "smaller --size"),
        (lambda: model([node("Relu", "x", "y")], opset=99), "its opset is 99"),
        (lambda: model([node("Relu", "y", "y")]), "no node before it"),
    ],
)
def test_a_graph_past_the_limits_is_refused(here, make, message):
    with pytest.raises(ecaffe.EcaffeError, match=message):
        ecaffe.import_model(make(), "net")


def test_a_damaged_file_is_imported_or_refused(here):
    """ECAFFE_FUZZ sets how many."""
    nodes = [
        node("Pad", "x p", "a"),
        node("Conv", "a w", "c", strides=[2, 2], group=2),
        node("Reshape", "c s", "r"),
        node("Transpose", "r", "t", perm=[0, 2, 1, 3, 4]),
        node("Shape", "c", "shape"),
        node("Reshape", "t shape", "u"),
        node("AveragePool", "u", "v", kernel_shape=[2, 2], pads=[0, 0, 1, 1]),
        node("Sigmoid", "v", "g"),
        node("Mul", "g v", "h"),
        node("ReduceMean", "h", "m", axes=[2, 3], keepdims=0),
        node("Gemm", "m k", "y"),
    ]
    whole = Path(model(nodes, w=noise(4, 2, 1, 1), p=[0, 0, 1, 1] * 2, s=[1, 2, 2, 7, 8], k=noise(4, 1))).read_bytes()
    assert "ShuffleChannel" in types_of(assert_imports("m.onnx"))
    rng, refused = random.Random(0), 0
    for _ in range(count := int(os.environ.get("ECAFFE_FUZZ", 300))):
        damaged = bytearray(whole[: rng.randrange(1, len(whole))] if rng.random() < 0.05 else whole)
        for _ in range(rng.choice([1, 1, 2, 4])):
            at = rng.randrange(len(damaged))
            damaged[at] = rng.choice([0, 1, 2, 3, 255, damaged[at] ^ 1, rng.randrange(256)])
        Path("damaged.onnx").write_bytes(damaged)
        try:
            ecaffe.import_model("damaged.onnx", "net")
        except ecaffe.EcaffeError as error:
            refused += 1
            assert "damaged.onnx" in str(error)
    assert count / 2 < refused < count
