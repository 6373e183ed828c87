import json

import numpy as np
import pytest

import ecaffe
from ecaffe.runtime import caffemodel
from nets import SMALL, save, seed


@pytest.fixture
def dense(here):
    ecaffe.densify(save(SMALL), "dense.prototxt", output_stride=1)
    return (here / "dense.prototxt").read_text()


def test_it_reports_the_error_and_the_positions(cli, dense):
    code, printed = cli("verify", "net.prototxt", "dense.prototxt", "--json")
    report = json.loads(printed)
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
    """It keeps its stride, and interpolates the cells between."""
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
