"""What hooks see inside a dense module."""

import pytest
import timm
import torch
from torch import nn

import ecaffe
from ecaffe.torch import dense_of, densify
from torch_nets import Calling, assert_same, conv, gradients, noise, small


@pytest.fixture
def net():
    torch.manual_seed(0)
    return small()


def outputs_of(part):
    seen = []
    part.register_forward_hook(lambda _, __, output: seen.append(output))
    return seen


@pytest.mark.parametrize("align", [False, True])
@pytest.mark.parametrize("layer", [0, 2, 4])
def test_a_hook_fires_once_a_call_and_dense_of_gives_that_layers_dense_map(net, layer, align):
    x, seen = noise(2, 3, 64, 64), []
    wanted = densify(net[: layer + 1], 2, align=align)(x)
    dense = densify(net, 2, align=align)
    dense(x)
    net[layer].register_forward_hook(lambda _, __, output: seen.append(dense_of(output).clone()))
    dense(x), dense(x)
    assert len(seen) == 2 and type(seen[0]) is torch.Tensor and seen[0].requires_grad
    assert_same(seen[0], wanted)
    assert dense_of(x) is x


def test_a_hook_fires_once_in_a_first_call_too_and_what_it_computes_changes_nothing(net):
    seen, x = [], noise(1, 3, 32, 32)
    wanted = densify(net, 2, align=False)(x)
    net[2].register_forward_hook(lambda _, __, output: seen.append(output.flatten(2).softmax(2)))
    assert torch.equal(densify(net, 2, align=False)(x), wanted) and len(seen) == 1


def test_a_loss_from_dense_of_trains_as_one_from_the_output_and_one_without_it_is_refused(net):
    x, seen = noise(1, 3, 32, 32), outputs_of(net[2])
    y = densify(net, 2, align=False)(x)
    assert_same(gradients(net, dense_of(seen[0])), gradients(net, densify(net[:3], 2, align=False)(x)))
    with pytest.raises(ecaffe.EcaffeError, match="backward is asked.*\n.*dense_of"):
        (y.mean() + seen[0].mean()).backward()
    with pytest.raises(ecaffe.EcaffeError, match="numpy is asked.*\n.*dense_of"):
        seen[0].detach().numpy()


def test_an_activations_gradient_can_be_kept_or_hooked(net):
    seen, hooked, weights = outputs_of(net[4]), [], noise(1, 4, 16, 16)
    y = densify(net, 2, align=False)(noise(1, 3, 32, 32))
    seen[0].retain_grad()
    seen[0].register_hook(hooked.append)
    (y * weights).sum().backward()
    assert_same(dense_of(seen[0].grad), weights)
    assert len(hooked) == 1 and torch.equal(dense_of(hooked[0]), weights)


def test_a_hook_that_changes_a_gradient_sees_the_originals_axes():
    def forward(x, a, b):
        y = a(x)[:, :4]
        if y.requires_grad:
            y.register_hook(lambda gradient: gradient.index_fill(1, torch.tensor([0]), 0))
        return b(y)

    net, x = Calling(forward, conv(3), conv()), noise(2, 3, 32, 32)
    assert_same(gradients(net, densify(net, 1, align=False)(x)[..., ::4, ::4]), gradients(net, net(x)))


def test_a_backward_hook_is_refused_by_name(net):
    net[2].register_full_backward_hook(lambda *_: None)
    with pytest.raises(ecaffe.EcaffeError, match="'2'.*backward hook"):
        densify(net, 2, align=False)(noise(1, 3, 32, 32))


def test_hooks_that_compute_are_followed(net):
    x = noise(1, 3, 64, 64)
    net[2].register_forward_hook(lambda _, __, output: output[..., ::2, ::2])
    nn.utils.spectral_norm(net[0]).eval()
    assert_same(densify(net, 4, align=False)(x)[..., ::4, ::4], net(x))
    encoder = timm.create_model("resnet10t", features_only=True, feature_cls="hook").double().eval()
    assert_same(densify(encoder, 16, align=False)(x)[-1][..., ::2, ::2], encoder(x)[-1])
