"""Pixel features: the phases against the shifted original, and the guided step against loops."""

import itertools
import math

import numpy as np
import onnxruntime
import pytest
import timm
import torch
import torchvision
import transformers
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

import ecaffe
from ecaffe.torch import features
from ecaffe.torch.pixel_features import blending, guidance
from torch_nets import assert_same, noise, reflected, small

TINY = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def as_map(tokens, x, patch):
    rows, cols = x.shape[2] // patch, x.shape[3] // patch
    return tokens[:, -rows * cols :].mT.unflatten(2, (rows, cols))


def _timm_vit():
    options = {"depth": 1, "reg_tokens": 2}
    fixed, free = (timm.create_model("test_vit", dynamic_img_size=any_size, **options) for any_size in (False, True))
    free.load_state_dict(fixed.state_dict())
    return fixed, 16, lambda x: as_map(free.double().eval().forward_features(x), x, 16)


def _with(model, stride, last_map):
    return model, stride, lambda x: last_map(model, x)


# The model, its stride, and its last map as its own library gives it.
BACKBONES = {
    "own CNN": lambda: _with(small(), 8, lambda m, x: m(x)),
    "timm classifier": lambda: _with(timm.create_model("test_resnet"), 32, lambda m, x: m.forward_features(x)),
    "timm pyramid": lambda: _with(timm.create_model("test_convnext", features_only=True), 32, lambda m, x: m(x)[-1]),
    "timm ViT of one size": _timm_vit,
    "torchvision classifier": lambda: _with(
        torchvision.models.shufflenet_v2_x0_5(), 32, lambda m, x: nn.Sequential(*list(m.children())[:-1])(x)
    ),
    "DINOv2 with registers": lambda: _with(
        transformers.Dinov2WithRegistersModel(transformers.Dinov2WithRegistersConfig(**TINY, patch_size=14)),
        14,
        lambda m, x: as_map(m(x).last_hidden_state, x, 14),
    ),
    "ViT classifier": lambda: _with(
        transformers.ViTForImageClassification(transformers.ViTConfig(**TINY)),
        16,
        lambda m, x: as_map(m.vit(x, interpolate_pos_encoding=True).last_hidden_state, x, 16),
    ),
}


@pytest.mark.parametrize("name", BACKBONES)
@torch.no_grad()
def test_unguided_features_are_the_originals_last_map_on_the_shifted_image_and_any_size_works(name):
    model, stride, last_map = BACKBONES[name]()
    model.double().eval()
    x, step = noise(2, 3, 3 * stride, 4 * stride), stride // 2
    got = features(model, step, guide=False).cells(x)
    for row, col in itertools.product(range(2), repeat=2):
        shift = (number * step - step // 2 for number in (row, col))
        assert_same(got[..., row::2, col::2], last_map(reflected(x, *shift)))
    pixels = features(model)
    for size in ((37, 101), (5, 3)):
        result = pixels(noise(1, 3, *size))
        assert result.shape == (1, got.shape[1], math.ceil(size[0] / 2), math.ceil(size[1] / 2))
        assert result.isfinite().all() and result.is_contiguous()


def test_without_a_guide_the_upsampling_is_bilinear():
    net, x = nn.Conv2d(3, 4, 8, 8).double(), noise(1, 3, 40, 56)
    wanted = functional.interpolate(features(net, 4, guide=False)(x), scale_factor=4, mode="bilinear")
    assert_same(features(net, 1, guide=False)(x), wanted)
    assert_same(
        features(net, density=1, guide=False)(x), functional.interpolate(net(x), scale_factor=4, mode="bilinear")
    )


def naive_guided(positions, image, stride, step, density, leads):
    """channels x rows x columns, one point and one position at a time. The positions lie `leads` past their middles."""

    def means(values, size):
        rows, cols = (range(0, length, size) for length in values.shape[1:])
        return np.array([[values[:, i : i + size, j : j + size].mean((1, 2)) for j in cols] for i in rows])

    def bell(distance, spread, reach):
        return max(math.exp(-(distance**2) / (2 * spread**2)) - math.exp(-(reach**2) / (2 * spread**2)), 0)

    def colours(pooled):
        light = np.sqrt(np.maximum((pooled - low) / np.maximum(high - low, 1e-6), 0) + guidance.DARKEST)
        return light.mean(2, keepdims=True) * (1 - guidance.HUE_GAIN) + guidance.HUE_GAIN * light

    def weights(places, own, spread, reach, colour, floor):
        matrix = np.zeros((*own.shape[:2], *theirs.shape[:2]))
        for i, j, k, m in np.ndindex(matrix.shape):
            if near := bell(places[0][i] - k, spread, reach) * bell(places[1][j] - m, spread, reach):
                unlike = np.mean((own[i, j] - theirs[k, m]) ** 2) / (2 * colour**2)
                matrix[i, j, k, m] = near * (math.exp(-unlike) + floor)
        return matrix / matrix.sum((2, 3), keepdims=True)

    beyond = [(0, 0), *((0, count * step - length) for count, length in zip(positions.shape[1:], image.shape[1:]))]
    pixels = means(image, stride)
    low, high = pixels.min((0, 1)), pixels.max((0, 1))
    seen = np.pad(image, beyond, "reflect")
    top, left = (8 + math.floor(lead) for lead in leads)
    under = np.pad(seen, [(0, 0), (8, 8), (8, 8)], "reflect")[:, top : top + seen.shape[1], left : left + seen.shape[2]]
    own, theirs = colours(pixels), colours(means(under, step))
    on_positions = [range(count) for count in positions.shape[1:]]
    diffusion = weights(on_positions, theirs, density / 2, density + 1, guidance.DIFFUSION_COLOUR, 0)
    for _ in range(guidance.ROUNDS):
        positions = np.einsum("ijkm,ckm->cij", diffusion, positions)
    places = [
        np.clip(((np.arange(n) + 0.5) * stride - lead) / step - 0.5, 0, m - 1)
        for n, m, lead in zip(own.shape, positions.shape[1:], leads)
    ]
    unit = max(density // 2, 1)
    upsampling = weights(places, own, 0.75 * unit, 2 * unit, guidance.UPSAMPLING_COLOUR, guidance.UPSAMPLING_FLOOR)
    return np.einsum("ijkm,ckm->cij", upsampling, positions)


@settings(max_examples=12)
@given(st.integers(9, 44), st.integers(9, 44), st.sampled_from([2, 3, 5]), st.sampled_from([1, 2, 4]), st.booleans())
@torch.no_grad()
def test_the_guided_step_is_that_of_naive_loops(height, width, stride, density, in_bands):
    torch.manual_seed(0)
    x = 0.02 * noise(2, 3, height, width)
    x[..., height // 3 :, width // 2 :] += torch.tensor([1, 0.5, -1])[:, None, None]
    pixels = features(small(), stride, density=density)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(blending, "_MOST_VALUES", 1 if in_bands else blending._MOST_VALUES)
        got = pixels(x)
    wanted = naive_guided(
        pixels.cells(x)[1].numpy(), x[1].numpy(), stride, 8 // density, density, np.subtract(pixels.first, 3.5)
    )
    assert_same(got[1], torch.tensor(wanted))


def test_the_guide_puts_an_edge_where_the_image_has_it_however_that_is_normalised():
    x = torch.zeros(1, 3, 64, 64)
    x[..., 26:] = 1
    blurring = nn.AvgPool2d(16)
    errors = [(features(blurring, 1, guide=guide)(x) - x).abs().mean() for guide in (True, False)]
    assert errors[0] < errors[1] / 2
    assert_same(features(blurring)(255 * x - 100), 255 * features(blurring)(x) - 100, 1e-4)


@pytest.mark.parametrize("head", [lambda: nn.Conv2d(4, 3, 1), lambda: nn.Linear(4, 3)])
def test_a_linear_head_before_the_upsampling_gives_what_it_would_after_it(head):
    net, head, x = small(), head().double(), noise(1, 3, 33, 40)
    wanted = functional.conv2d(features(net)(x), head.weight.view(3, 4, 1, 1), head.bias)
    pixels = features(net, head=head)
    assert_same(pixels(x), wanted)
    assert {id(each) for each in pixels.parameters()} == {id(each) for each in (*net.parameters(), *head.parameters())}


@pytest.mark.parametrize("in_bands", [False, True])
def test_its_gradients_are_the_numeric_ones(in_bands, monkeypatch):
    monkeypatch.setattr(blending, "_MOST_VALUES", 1 if in_bands else blending._MOST_VALUES)
    pixels = features(nn.Sequential(nn.Conv2d(3, 2, 4, 4), nn.Tanh()).double())
    x = (torch.linspace(0, 1, 12) + 0.02 * noise(1, 3, 12, 12)).requires_grad_()
    assert torch.autograd.gradcheck(pixels, x, fast_mode=True)


def test_another_output_is_named_by_its_submodule_its_key_or_its_index():
    model, x = timm.create_model("test_resnet").eval(), torch.randn(1, 3, 64, 64)
    pyramid = timm.create_model("test_resnet", features_only=True).eval()
    pyramid.load_state_dict(model.state_dict(), strict=False)
    for pixels in (
        features(model, 16, density=1, guide=False, output="layer3"),
        features(pyramid, 16, density=1, guide=False, output=3),
    ):
        assert_same(pixels.cells(x), pyramid(x)[3], 1e-5)
    with pytest.raises(ecaffe.EcaffeError, match="Did you mean 'layer3'"):
        features(model, output="layer33")


def test_a_backbone_of_one_size_sees_the_image_resized_and_says_so():
    model = torchvision.models.VisionTransformer(32, 8, 1, 2, 16, 16).eval()
    pixels, x = features(model, 8, guide=False), torch.randn(1, 3, 64, 64)
    with pytest.warns(UserWarning, match="takes 32x32 only"):
        got = pixels(x)
    assert_same(got, pixels.cells(functional.interpolate(x, 32, mode="bilinear", antialias=True)), 1e-5)


def test_a_backbone_that_does_not_pad_has_its_positions_about_the_middle():
    ramp = torch.arange(96.0).expand(1, 3, 96, 96)
    got = features(nn.AvgPool2d(24, 8), 1, guide=False)(ramp)
    assert_same(got[..., 24:72], ramp[..., 24:72], 1e-5)


def test_a_image_that_is_too_small_for_the_backbone_is_continued_by_reflection():
    pixels = features(nn.Sequential(nn.Conv2d(3, 2, 4, 4), nn.Conv2d(2, 2, 5)))
    assert pixels(torch.randn(1, 3, 9, 14)).shape == (1, 2, 5, 7)


def test_a_transformers_export_follows_the_images_size():
    pixels = features(transformers.Dinov2Model(transformers.Dinov2Config(**TINY)).eval(), density=1, guide=False)
    free = torch.export.Dim.DYNAMIC
    program = torch.export.export(pixels, (torch.randn(1, 3, 60, 76),), dynamic_shapes=({2: free, 3: free},))
    x = torch.randn(1, 3, 97, 126)
    assert_same(program.module()(x), pixels(x), 1e-4)


@pytest.mark.slow
def test_it_compiles_to_one_graph_and_exports_to_onnx(tmp_path):
    model = transformers.Dinov2Model(transformers.Dinov2Config(**TINY, image_size=42)).eval()
    pixels, x = (
        features(model, head=nn.Conv2d(16, 3, 1)).eval(),
        torch.linspace(0, 1, 45) + 0.02 * torch.randn(3, 3, 40, 45),
    )
    assert_same(torch.compile(pixels, backend="aot_eager", fullgraph=True)(x), pixels(x), 1e-4)
    shapes = ({0: torch.export.Dim("batch")},)
    torch.onnx.export(
        pixels, (x[:2],), tmp_path / "pixels.onnx", input_names=["x"], dynamic_shapes=shapes, verbose=False
    )
    (got,) = onnxruntime.InferenceSession(tmp_path / "pixels.onnx").run(None, {"x": x.numpy()})
    assert_same(torch.from_numpy(got), pixels(x), 1e-3)


@pytest.mark.parametrize("name", ["timm ViT of one size", "torchvision classifier"])
def test_a_backbone_that_runs_as_an_edited_copy_exports_too_and_is_left_as_it_was(name):
    model, x = BACKBONES[name]()[0].eval(), torch.randn(1, 3, 64, 96)
    pixels = features(model, 8, guide=False)
    assert_same(torch.export.export(pixels, (x,)).module()(x), pixels(x), 1e-4)
    assert not getattr(model, "dynamic_img_size", False) and not any(part._forward_hooks for part in model.modules())


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: features(small(), 0), "stride is 0"),
        (lambda: features(small(), density=3), "Give one of 1, 2, 4, 8"),
        (lambda: features(nn.Linear(7, 7)), "does not run on an image"),
        (lambda: features(small())(noise(3, 16, 16)), "Give floats of batch x channels"),
        (lambda: features(small(), head=nn.Conv2d(4, 4, 3).double())(noise(1, 3, 16, 16)), "each position alone"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(ecaffe.EcaffeError, match=message):
        call()
