import json

import numpy as np
import pytest

import ecaffe
from basics import save
from ecaffe.caffe.runtime import caffemodel
from nets import SMALL, conv, data, layer, pool, seed


@pytest.fixture
def dense(here):
    ecaffe.densify(save(SMALL), "dense.prototxt", output_stride=1)
    return (here / "dense.prototxt").read_text()


def test_it_reports_the_error_and_the_positions(cli, dense):
    code, printed = cli("verify", "net.prototxt", "dense.prototxt", "--json")
    report = json.loads(printed.partition("\nnote: ")[0])
    assert "random weights" in report["notes"][-1]
    assert "in 1 blob, such as 'fc'" in report["notes"][0]
    assert code == 0 and report["ok"] and report["error"] < 1e-5
    assert [blob["lattice_positions"] for blob in report["blobs"]] == [900, 900, 225, 225, 64, 1]
    assert all(blob["shifted_positions"] and not blob["constant"] for blob in report["blobs"][1:-1])


@pytest.mark.parametrize(
    "old, new, layer",
    [
        ("pad: 2 kernel_size: 3 est: 2", "pad: 2 kernel_size: 3 est: 1", "conv2"),
        ("pad: 2 kernel_size: 3 est: 2", "pad: 2 kernel_size: 3 est: 3", "conv2"),
        ("pad: 2 kernel_size: 3 est: 2", "pad: 4 kernel_size: 3 est: 4", "conv2"),
        ("est: 2 overhang: 2", "est: 4 overhang: 2", "pool2"),
        ("est: 2 overhang: 2", "est: 2", "pool2"),
        ("est: 4", "est: 2", "fc"),
        ("est: 4", "est: 8", "fc"),
        ('"ReLU"', '"TanH"', "relu1"),
    ],
)
def test_an_edit_fails_at_its_layer(cli, dense, old, new, layer):
    assert old in dense
    code, printed = cli("verify", "net.prototxt", save(dense.replace(old, new), "dense.prototxt"))
    assert code == 1 and f"the first layer that differs is '{layer}'" in printed


def test_dilation_with_plain_stride_1_pooling_is_not_equivalent(cli, dense):
    plain = '"Pooling"'.join(dense.rsplit('"EPool"', 1)).replace(" est: 2 overhang: 2", "")
    code, printed = cli("verify", "net.prototxt", save(plain, "dense.prototxt"))
    assert code == 1 and "'pool2'" in printed


def test_a_net_that_is_right_only_on_the_originals_lattice_fails(here):
    """It keeps its stride, and interpolates the positions between."""
    original = save(SMALL.split('layer { name: "conv2"')[0])
    spread = """layer { name: "spread" type: "Deconvolution" bottom: "coarse" top: "pool1" param { lr_mult: 0 }
      convolution_param { num_output: 4 group: 4 kernel_size: 3 stride: 2 pad: 1
        bias_term: false weight_filler { type: "bilinear" } } }"""
    fake = (here / original).read_text().replace('top: "pool1"', 'top: "coarse"') + spread
    report = ecaffe.verify(original, save(fake, "dense.prototxt"))
    assert not report.ok and report.layer == "pool1"


@pytest.mark.parametrize("value, complaint", [(np.nan, "NaN"), (0, "nothing was shown")])
def test_dead_weights_prove_nothing(dense, value, complaint):
    layers = caffemodel.read(seed("net.prototxt")).layers
    caffemodel.write("dead", ((name, [np.full_like(a, value) for a in arrays]) for name, arrays in layers.items()))
    report = ecaffe.verify("net.prototxt", "dense.prototxt", weights="dead")
    assert not report and complaint in report.difference


U_NET = (
    '# ecaffe preprocessing: {"order": "RGB", "mean": [1, 2, 3]}\n'
    + data(1, 3, 32, 32)
    + conv("down", "data", "kernel_size: 3 pad: 1")
    + pool("pool", "down")
    + conv("middle", "pool", "kernel_size: 3 pad: 1")
    + layer("up", "Resize", "middle", "resize_param { scale: 2 }")
    + layer("joined", "Concat", "up down")
    + conv("decoder", "joined", "kernel_size: 3 pad: 1")
    + layer("squashed", "TanH", "decoder")
    + conv("score", "squashed", "kernel_size: 1")
)


def test_where_an_upsampler_is_replaced_the_last_line_says_how_far_the_output_differs(cli, here):
    assert "exact" not in cli("densify", save(U_NET), "--output-stride", 1, "-o", "dense.prototxt")[1].replace(
        "not exact", ""
    )
    code, printed = cli("verify", "net.prototxt", "dense.prototxt")
    assert code == 0 and "the OUTPUT differs by up to 0." in printed
    report = ecaffe.verify("net.prototxt", "dense.prototxt")
    assert report.output_difference > 0.01 and {"decoder", "score"} <= {check.layer for check in report.blobs}


@pytest.mark.parametrize("knows_its_making", [True, False])
@pytest.mark.parametrize(
    "edit, complaint",
    [
        (lambda text: text.replace('"TanH"', '"ReLU"'), "'squashed'"),
        (lambda text: text + layer("negated", "Power", "score", "power_param { scale: -1 }"), "'negated'"),
        (lambda text: text.replace('"RGB"', '"BGR"'), "preprocessing has order BGR"),
    ],
)
def test_a_fault_behind_an_upsampler_or_in_the_preprocessing_fails(here, edit, complaint, knows_its_making):
    text = ecaffe.densify(save(U_NET), "dense.prototxt", output_stride=1).net.read_text()
    kept = "".join(line for line in text.splitlines(True) if knows_its_making or "ecaffe densified" not in line)
    report = ecaffe.verify("net.prototxt", save(edit(kept), "dense.prototxt"))
    assert not report and complaint in report.summary()
