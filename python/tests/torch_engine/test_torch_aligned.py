"""Aligned phases, pyramids and whole segmenters."""

import itertools

import pytest
import segmentation_models_pytorch as smp
import torch
import torchvision
import transformers
from torch import nn
from torch.nn import functional

import ecaffe
from ecaffe.torch import densify, verify
from torch_nets import Calling, assert_same, backbone, conv, noise, reflected, shifted, small


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def assert_phases(net, got, x, shifts, margin=0, shift=reflected):
    inside = (..., slice(margin, -margin or None), slice(margin, -margin or None))
    for (row, down), (col, across) in itertools.product(enumerate(shifts), repeat=2):
        assert_same(got[..., row :: len(shifts), col :: len(shifts)][inside], net(shift(x, down, across))[inside])


@pytest.mark.parametrize("at_once", [None, 3])
@pytest.mark.parametrize("output_stride, shifts", [(4, [-2, 2]), (2, [-3, -1, 1, 3]), (1, range(-3, 5))])
def test_an_aligned_phase_is_the_original_on_the_image_shifted_about_zero(output_stride, shifts, at_once):
    net, x = small(), noise(2, 3, 61, 72)
    dense = densify(net, output_stride, align=True, phases_at_once=at_once)
    assert_phases(net, dense(x), x, shifts, margin=2)
    report = verify(net, dense, x)
    assert report.ok and not report.notes


def test_the_border_is_exact_too_in_a_transformer_and_after_a_statistic_of_the_whole_map():
    x, vit = noise(1, 3, 56, 70), backbone("dinov2")
    assert_phases(vit, densify(vit, 7, align=True)(x), x, [-3, 4])
    excited = nn.Sequential(conv(3), Calling(lambda x: x * x.mean((2, 3), keepdim=True)), conv(), conv())
    assert_phases(excited, densify(excited, 4, align=True)(x), x, [-2, 2])


def test_a_resize_that_was_right_for_the_original_leaves_an_object_where_it_is():
    net, x = (
        nn.Sequential(nn.AvgPool2d(4), nn.AvgPool2d(2), nn.AvgPool2d(2), nn.AvgPool2d(2)),
        torch.zeros(1, 1, 256, 256),
    )
    x[..., 90:150, 100:170] = 1

    def centre(module):
        rows = functional.interpolate(module(x), size=256, mode="bilinear").sum((0, 1, 3))
        return float((rows * torch.arange(256)).sum() / rows.sum())

    assert centre(densify(net, 8, align=True)) == pytest.approx(119.5, abs=0.1)
    assert centre(densify(net, 8, align=False)) == pytest.approx(119.5 - 12, abs=0.1)
    assert torch.equal(densify(net, 8, align=True)(torch.ones(1, 1, 64, 96)), torch.ones(1, 1, 8, 12))


def pyramid():
    return Calling(lambda x, a, b, c: [first := a(x), second := b(first), c(second)], conv(3), conv(), conv())


def test_a_level_that_is_fine_enough_is_the_originals_own():
    net, x = pyramid(), noise(1, 3, 64, 64)
    fine, middle, coarse = densify(net, 2, align=True)(x)
    assert_same(fine, net(x)[0])
    assert_phases(lambda x: net(x)[1], middle, x, [-1, 1], margin=2)
    assert_phases(lambda x: net(x)[2], coarse, x, [-3, -1, 1, 3], margin=2)


@pytest.mark.parametrize("align", [False, True])
def test_a_density_makes_every_level_denser_and_no_level_computes_anothers_phases(align):
    net, x, counts = pyramid(), noise(1, 3, 64, 64), []
    dense = densify(net, density=2, align=align)
    levels = dense(x)
    for number, shifts in enumerate(([0, 1], [-1, 1], [-2, 2]) if align else ([0, 1], [0, 2], [0, 4])):
        level = Calling(lambda x, number=number: net(x)[number])
        assert_phases(level, levels[number], x, shifts, margin=2, shift=reflected if align else shifted)
    assert verify(net, dense, x)
    net.parts[2].register_forward_hook(lambda _, __, y: counts.append(y.count))
    dense(x)
    assert counts == [4]


def mean_over_shifts(net, x, shifts):
    total, count, (height, width) = 0, 0, x.shape[2:]
    for down, across in itertools.product(shifts, repeat=2):
        back = (across, -across, down, -down)
        total = total + functional.pad(net(reflected(x, down, across)), back)
        count = count + functional.pad(torch.ones(height, width), back)
    return total / count


@pytest.mark.parametrize("at_once", [None, 3])
def test_a_module_that_upsamples_gives_the_mean_of_its_aligned_phases(at_once):
    net, x = nn.Sequential(small(), nn.Upsample(scale_factor=8, mode="bilinear")), noise(2, 3, 32, 48)
    assert_same(densify(net, 4, phases_at_once=at_once, align=False)(x), mean_over_shifts(net, x, [-2, 2]))
    assert_same(densify(net, density=4, align=False)(x), mean_over_shifts(net, x, [-3, -1, 1, 3]))
    assert_same(densify(net, 8, align=False)(x), net(x))
    with pytest.raises(ecaffe.EcaffeError, match="whole numbers, which have no mean"):
        densify(nn.Sequential(net, Calling(lambda x: x.argmax(1))), 4, align=False)(x)


def _upernet():
    small_net = transformers.ConvNextConfig(hidden_sizes=[8] * 4, depths=[1] * 4, out_indices=[1, 2, 3, 4])
    config = transformers.UperNetConfig(backbone_config=small_net, hidden_size=8, use_auxiliary_head=False)
    return transformers.UperNetForSemanticSegmentation(config), lambda result: result.logits


def _dpt():
    sizes = {"hidden_size": 16, "num_hidden_layers": 4, "num_attention_heads": 2, "intermediate_size": 16}
    necks = {"backbone_out_indices": [0, 1, 2, 3], "neck_hidden_sizes": [8] * 4, "fusion_hidden_size": 8}
    model = transformers.DPTForDepthEstimation(transformers.DPTConfig(**sizes, **necks, image_size=96))
    for parameter in model.parameters():
        nn.init.uniform_(parameter, -0.05, 0.2)
    return model, lambda result: result.predicted_depth[:, None]


SEGMENTERS = {
    "Unet": lambda: (smp.Unet("resnet18", encoder_weights=None), lambda result: result),
    "FPN": lambda: (smp.FPN("resnet18", encoder_weights=None), lambda result: result),
    "UperNet": _upernet,
    "DPT": _dpt,
}


@pytest.mark.parametrize("name", SEGMENTERS)
@torch.no_grad()
def test_a_whole_segmenter_is_taken_as_it_is(name):
    (model, scores), x = SEGMENTERS[name](), noise(1, 3, 96, 96).float()
    dense = densify(model.eval(), 16, align=False)
    assert_same(scores(dense(x)), mean_over_shifts(lambda x: scores(model(x)), x, [-8, 8]), 1e-4)
    assert verify(model, dense, x)


@torch.no_grad()
def test_torchvisions_segmenter_at_a_size_that_its_stride_does_not_divide():
    model = torchvision.models.segmentation.lraspp_mobilenet_v3_large(weights_backbone=None).eval()
    x = noise(1, 3, 75, 90).float()
    assert_same(densify(model, align=False)(x)["out"], mean_over_shifts(lambda x: model(x)["out"], x, [-4, 4]), 1e-4)
