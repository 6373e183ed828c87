"""Prototxts with the pooling layer that the paper's authors published."""

import random

import numpy as np
import pytest
import torch
from torch.nn import functional

import ecaffe
from basics import assert_close, save
from nets import conv, data, layer, noise, pool, run, seed


def equiv_pooling(options, bottom="data", top="y"):
    return layer(top.split()[0], "EquivPooling", bottom, f"equiv_pooling_param {{ {options} }}", top)


def test_its_values_indices_and_gradients_are_those_of_dilated_max_pooling(here):
    rng = random.Random(0)
    for index in range(20):
        kernel, est = rng.randint(2, 4), rng.randint(1, 4)
        pad = rng.randint(0, (kernel - 1) * est)
        x = noise(2, 3, *((kernel - 1) * est + rng.randint(1, 9) for _ in "hw"), seed=index)
        text = equiv_pooling(f"pool: MAX kernel_size: {kernel} stride: {est} pad: {pad}", top="y mask")
        net = run(save("force_backward: true\n" + data(*x.shape) + text), data=x)
        tensor = torch.tensor(x, requires_grad=True)
        padded = functional.pad(tensor, [pad] * 4, value=-np.inf)
        expected, indices = functional.max_pool2d(padded, kernel, 1, dilation=est, return_indices=True)
        rows, cols = np.divmod(indices.numpy(), padded.shape[-1])
        assert_close(net.blobs["y"].data, expected.detach(), 0)
        assert_close(net.blobs["mask"].data, (rows - pad) * x.shape[-1] + cols - pad, 0)
        net.blobs["y"].diff[...] = 1
        net.backward()
        expected.sum().backward()
        assert_close(net.blobs["data"].diff, tensor.grad)


def test_a_dense_net_as_the_authors_write_it_verifies_and_predicts(here):
    first = data(1, 3, 30, 30) + conv("y", "data", "kernel_size: 3")
    original = first + pool("z", "y") + conv("s", "z", "kernel_size: 3") + pool("t", "s")
    dense = first + pool("z", "y", "kernel_size: 2 stride: 1") + conv("s", "z", "kernel_size: 3 dilation: 2")
    save(dense + equiv_pooling("pool: MAX kernel_size: 2 stride: 2", "s", "t"), "dense.prototxt")
    weights = seed(save(original))
    report = ecaffe.verify("net.prototxt", "dense.prototxt", weights=weights)
    assert report.ok, report.summary()
    x = noise(1, 3, 30, 30)
    predicted = ecaffe.load("dense.prototxt", weights).run(x)["t"]
    assert_close(predicted[..., ::4, ::4], run("net.prototxt", weights, data=x).blobs["t"].data)


@pytest.mark.parametrize(
    "text, cause",
    [
        (equiv_pooling("kernel_size: 2 est: 2"), "equiv_pooling_param has no 'est'"),
        (pool("y", "data", kind="EquivPooling"), "takes its options in equiv_pooling_param"),
    ],
)
def test_options_of_another_layer_are_refused(here, text, cause):
    with pytest.raises(ecaffe.EcaffeError, match=f"net.prototxt:2: .*{cause}"):
        ecaffe.inspect(save(data(1, 1, 8, 8) + text))
