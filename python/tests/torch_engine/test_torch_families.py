"""The families that people hold."""

import runpy
from pathlib import Path

import pytest
import torch

import ecaffe
import ecaffe.torch
from marks import slow_if
from torch_nets import FAMILIES, assert_equivalent, assert_same, backbone, noise, shifted

SLOW = """
    resnet50d seresnet50 resnext50_32x4d res2net50_26w_4s legacy_xception cspdarknet53 hrnet_w18_small
    resnetv2_50x1_bit densenet121 vgg11 inception_v3 repvgg_a0 googlenet
""".split()
STRIDES = {"squeezenet1_1": 16, "vit": 16, "dinov2": 14}


@pytest.mark.parametrize("family", slow_if(SLOW.__contains__, FAMILIES))
def test_a_family_gives_the_originals_values_and_gradients_on_the_lattice(family):
    net, stride = backbone(family), STRIDES.get(family, 32)
    output_stride = 7 if stride == 14 else 8
    density = stride // output_stride
    odd = (95, 63) if family == "hrnet_w18_small" else (97, 83)  # its branches must halve alike
    odd = (100, 84) if family == "swin" else odd  # it takes whole patches only: 25 x 21 of them
    for size in ((96, 64) if family != "inception_v3" else (96, 76), odd):
        _, got = assert_equivalent(net, noise(1, 3, *size), output_stride, (density, density))
        assert not torch.allclose(got[..., 1::density, 1::density], got[..., ::density, ::density])


@pytest.mark.parametrize("family", ["vit", "dinov2", "swin", "mit", "pvt_v2_b0"])
def test_every_phase_of_a_transformer_is_the_original_on_the_shifted_image(family):
    net, x, step = backbone(family), noise(1, 3, 112, 96), 7 if family == "dinov2" else 8
    with torch.no_grad():
        got, density = ecaffe.torch.densify(net, step, align=False)(x), STRIDES.get(family, 32) // step
        for row, col in ((0, 1), (density - 1, 0), (1, density - 1)):
            assert_same(got[..., row::density, col::density], net(shifted(x, row * step, col * step)))


def test_the_sweep_finds_no_wrong_result_in_its_quick_part(capsys):
    script = runpy.run_path(Path(__file__).parents[3] / "scripts/timm_sweep.py")
    assert script["main"](["lcnet_035"]) == 0
    assert "ecaffe: {'exact': 1}; exported: {'exact': 1}" in capsys.readouterr().out
