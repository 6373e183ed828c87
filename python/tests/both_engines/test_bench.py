"""That the benchmark compares before it times, and reports all it should. No test looks at a time."""

import json

import numpy as np
import pytest

import ecaffe
from ecaffe.benchmark import measure
from ecaffe.caffe.convert.onnx import writer
from ecaffe.caffe.convert.onnx.forms import windows
from ecaffe.caffe.runtime import devices


@pytest.mark.parametrize("has_bfloat16", [False, True])
def test_a_quick_run_reports_every_peer(cli, monkeypatch, has_bfloat16):
    if has_bfloat16 and not devices.has_bfloat16():
        pytest.skip("this processor has no bfloat16")
    monkeypatch.setattr(devices, "has_bfloat16", lambda: has_bfloat16)
    code, printed = cli("bench", "--quick", "--only", "fcn8s-dense,epool", "--json")
    rows = json.JSONDecoder().raw_decode(printed)[0]["rows"]
    assert code == 0 and [row["name"] for row in rows] == [
        "fcn8s-dense",
        *["fcn8s-dense-bfloat16"] * has_bfloat16,
        "epool",
    ]
    assert list(rows[0]["peers"]) == ["PyTorch", "PyTorch channels-last", "ONNX Runtime", "OpenVINO"]
    assert rows[0]["error"] < 1e-4 and any(layer["kernel"].startswith("fft") for layer in rows[0]["profile"])


@pytest.mark.slow
def test_real_weights_give_the_peers_outputs_and_gradients():
    rows = ecaffe.bench(only=["resnet50-real", "resnet50-real-train"], quick=True).rows
    assert [len(row.peers) for row in rows] == [4, 2] and all(row.error < 1e-4 for row in rows)


def test_real_weights_leave_so_many_zeros_that_they_are_skipped(monkeypatch):
    """An infinite weight shows whether its zeros were multiplied: they would give NaN."""
    workload = measure.WORKLOADS["resnet50-real-train"]
    weights = workload.weights(nodes := workload.nodes(quick=True))
    net = measure.Ours(workload, nodes, weights).net
    net.forward(end="res5c_branch2b_relu")
    assert (net.blobs["res5c_branch2b"].data[0, 0] == 0).any()
    net.params["res5c_branch2c"][0].data[0, 0] = np.inf
    for kernel, multiplies in (("", False), ("gemm", True)):
        monkeypatch.setenv("ECAFFE_CONV", kernel)
        net.forward(start="res5c_branch2c", end="res5c_branch2c")
        assert np.isnan(net.blobs["res5c_branch2c"].data).any() == multiplies


@pytest.mark.slow
def test_the_bfloat16_rows_run_on_any_processor():
    bench = ecaffe.bench(only=["mobilenetv2-dense"], quick=True)
    row = measure.measure_reduced(measure.WORKLOADS["mobilenetv2-dense"], bench, bench.rows[0])
    assert row.peers.keys() == {"OpenVINO default", "PyTorch bfloat16"} and 1e-4 < row.error < 5e-2


def test_it_runs_without_peers_and_says_so(cli):
    code, printed = cli("bench", "--quick", "--only", "resnet18-dense-train", "--no-peers", "--profile")
    assert code == 0 and "without PyTorch and ONNX Runtime" in printed and "winograd" in printed


@pytest.mark.slow
def test_tenfold_runs_the_larger_image():
    (row,) = ecaffe.bench(only=["epool"], quick=True, peers=False, tenfold=True).rows
    assert row.tenfold.keys() == {"time", "memory"} and row.tenfold["memory"] > 2


def test_a_peer_that_computes_something_else_fails_its_row_and_the_others_are_timed(cli, monkeypatch):
    monkeypatch.setitem(writer.WRITERS, "EPool", windows.average_of)
    code, printed = cli("bench", "--quick", "--only", "epool,mobilenetv2-dense")
    assert code == 1
    assert "FAILED, and not timed: epool" in printed
    assert "dense MobileNetV2, forward" in printed
