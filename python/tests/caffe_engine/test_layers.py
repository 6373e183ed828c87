"""Our layers against PyTorch in float64. Numeric gradients are in caffe_ext/test."""

import random

import caffe
import numpy as np
import pytest
import torch
from torch.nn import functional

from basics import assert_close, save
from ecaffe.benchmark.torch_peer import TorchNet
from ecaffe.benchmark.workloads import WORKLOADS, Ours
from ecaffe.caffe.runtime import seeding
from nets import conv, data, layer, noise, pool


def per_axis(**pairs):
    return " ".join(f"{name}_h: {rows} {name}_w: {cols}" for name, (rows, cols) in pairs.items())


def check(text, shape, reference):
    """The output and every gradient of the layer 'y', against reference(x, *weights)."""
    net = caffe.Net(save("force_backward: true\n" + data(*shape) + text), caffe.TEST)
    blobs = [net.blobs["data"], *net.params.get("y", ())]
    for index, blob in enumerate(blobs):
        blob.data[...] = noise(*blob.shape, seed=index)
    tensors = [torch.tensor(blob.data, dtype=torch.float64, requires_grad=True) for blob in blobs]
    wanted = reference(*tensors)
    assert_close(net.forward()["y"], wanted.detach(), 2e-5)
    wanted.backward(torch.tensor(gradient := noise(*wanted.shape, seed=9)))
    net.backward(y=gradient)
    for blob, tensor in zip(blobs, tensors):
        assert_close(blob.diff, tensor.grad, 2e-5)


@pytest.mark.parametrize("kernel_name", ["", "gemm", "sparse", "winograd", "fft", "depthwise", "reference"])
def test_econv_and_deconvolution_equal_pytorch(here, monkeypatch, kernel_name):
    monkeypatch.setenv("ECAFFE_CONV", kernel_name)
    rng = random.Random(0)
    for _ in range(40):
        kernel, pad, est = ((rng.randint(low, high), rng.randint(low, high)) for low, high in ((1, 5), (0, 3), (1, 4)))
        stride = rng.choice([(1, 1), (1, 1), (2, 2), (1, 3), (4, 4)])
        groups, dilation = rng.randint(1, 3), rng.randint(1, 2)
        size = [(k - 1) * e * dilation + rng.randint(7, 20) for k, e in zip(kernel, est)]
        shape, outputs = (2, groups * rng.choice([1, 1, 5, 17]), *size), groups * rng.choice([1, 2, 18])
        options = f"{per_axis(kernel=kernel, stride=stride, pad=pad)} group: {groups} dilation: {dilation}"
        settings = {"stride": stride, "padding": pad, "groups": groups}
        spacing = [e * dilation for e in est]
        check(
            conv("y", "data", f"{options} {per_axis(est=est)}", "EConv", outputs),
            shape,
            lambda *tensors, s=settings, d=spacing: functional.conv2d(*tensors, **s, dilation=d),
        )
        check(
            conv("y", "data", options, "Deconvolution", outputs),
            (*shape[:2], 7, 9),
            lambda *tensors, s=settings, d=dilation: functional.conv_transpose2d(*tensors, **s, dilation=d),
        )


@pytest.mark.parametrize("method", ["MAX", "AVE"])
@pytest.mark.parametrize("rounding", ["CEIL", "FLOOR"])
def test_each_phase_of_epool_equals_pytorchs_pooling_of_that_phase(here, method, rounding):
    """The border rule, with PyTorch's plain pooling as the judge: it has the same roundings and divisors."""
    rng = random.Random(1)
    for _ in range(60):
        kernel, stride, est = ((rng.randint(1, high), rng.randint(1, high)) for high in (4, 3, 3))
        pad = [rng.randint(0, k // 2) for k in kernel]
        x = noise(1, 2, *(k * e + rng.randint(0, 14) for k, e in zip(kernel, est)))
        overhang = [(s - 1) * e * (rounding == "CEIL") for s, e in zip(stride, est)]
        options = per_axis(kernel=kernel, est=est, overhang=overhang, pad=[p * e for p, e in zip(pad, est)])
        net = caffe.Net(save(data(*x.shape) + pool("y", "data", f"pool: {method} {options}", "EPool")), caffe.TEST)
        dense = net.forward(data=x)["y"]
        plain = functional.max_pool2d if method == "MAX" else functional.avg_pool2d
        for row, col in np.ndindex(*est):
            wanted = plain(
                torch.tensor(x[..., row :: est[0], col :: est[1]]),
                kernel,
                stride,
                pad,
                ceil_mode=rounding == "CEIL",
            )
            assert_close(dense[..., row :: est[0] * stride[0], col :: est[1] * stride[1]], wanted, 1e-6)


@pytest.mark.parametrize("rounding", ["CEIL", "FLOOR"])
def test_pooling_and_strided_epool_equal_pytorch_in_both_directions(here, rounding):
    rng = random.Random(2)
    for _ in range(40):
        kernel, est = ((rng.randint(2, 4), rng.randint(2, 4)), (rng.randint(1, 3), rng.randint(1, 3)))
        stride, pad = [rng.randint(1, 2) for _ in kernel], [rng.randint(0, k // 2) for k in kernel]
        shape = (2, 3, rng.randint(13, 21), rng.randint(13, 21))
        options = f"{per_axis(kernel=kernel, stride=stride, pad=pad)} round_mode: {rounding}"
        settings = {"kernel_size": kernel, "stride": stride, "padding": pad, "ceil_mode": rounding == "CEIL"}
        for kind in ("Pooling", "EPool"):
            check(pool("y", "data", options, kind), shape, lambda x, s=settings: functional.max_pool2d(x, **s))
            check(
                pool("y", "data", f"{options} pool: AVE", kind),
                shape,
                lambda x, s=settings: functional.avg_pool2d(x, **s),
            )
        if rounding == "FLOOR":
            dilated = pool("y", "data", f"{options} {per_axis(est=est)}", "EPool")
            check(dilated, shape, lambda x, s=settings, d=est: functional.max_pool2d(x, **s, dilation=d))


def test_edge_pad_equals_replicate_padding(here):
    text = layer("y", "EdgePad", "data", "edge_pad_param { top: 2 bottom: -1 left: 0 right: 3 }")
    check(text, (2, 2, 5, 4), lambda x: functional.pad(x, (0, 3, 2, -1), "replicate"))


def test_a_convolution_whose_columns_would_pass_2_to_the_31_can_be_shaped(here):
    text = data(1, 512, 350, 350) + conv("y", "data", "kernel_size: 7 est: 8", "EConv", 1)
    assert caffe.Net(save(text), caffe.TEST).blobs["y"].shape == [1, 1, 302, 302]


@pytest.mark.parametrize("name", ["fcn8s-dense-train", "resnet18-dense-train", "resnet50-dense"])
def test_a_whole_net_stays_close_to_float64_and_repeats_exactly(name):
    nodes = WORKLOADS[name].nodes(quick=True, size=(60, 60) if "fcn" in name else (224, 224))
    weights = seeding.seeded_weights(nodes).layers
    first, second = ([values.copy() for values in Ours(WORKLOADS[name], nodes, weights)()] for _ in range(2))
    assert all((a == b).all() for a, b in zip(first, second))
    reference = TorchNet(nodes, weights, dtype=torch.float64)
    with torch.no_grad():
        assert_close(first[0], reference(reference.tensor(WORKLOADS[name].image(nodes))))
