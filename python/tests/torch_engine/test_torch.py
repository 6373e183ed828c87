"""What ecaffe.torch returns, and what it refuses."""

import copy
import dataclasses
import subprocess
import sys
from pathlib import Path

import pytest
import timm
import torch
import torchvision
import transformers
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

import ecaffe
from ecaffe.torch import densify, phases_loss, verify
from torch_nets import Calling, assert_equivalent, assert_same, conv, disturbed, noise, shifted, small


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def focus(x):
    return torch.cat([x[..., ::2, ::2], x[..., 1::2, ::2], x[..., ::2, 1::2], x[..., 1::2, 1::2]], 1)


def space_to_depth(x):
    n, c, h, w = x.shape
    return x.view(n, c, h // 2, 2, w // 2, 2).permute(0, 3, 5, 1, 2, 4).reshape(n, 4 * c, h // 2, w // 2)


def assert_phases_are_shifts(net, got, x, steps, density, margin):
    """Away from the border, whose reach is `margin` positions."""
    inside = (..., slice(margin, -margin), slice(margin, -margin))
    for row in range(density[0]):
        for col in range(density[1]):
            wanted = net(shifted(x, row * steps[0], col * steps[1]))
            assert_same(got[..., row :: density[0], col :: density[1]][inside], wanted[inside])


@pytest.mark.parametrize("hidden", [focus, space_to_depth, nn.PixelUnshuffle(2)])
def test_a_stride_hidden_in_a_slice_or_a_reshape_is_removed_and_early_layers_are_shared(hidden):
    net, x = nn.Sequential(conv(3), Calling(hidden), conv(16, 1), conv()), noise(2, 3, 64, 72)
    dense, got = assert_equivalent(net, x, 2, (4, 4))
    assert_phases_are_shifts(net, got, x, (2, 2), (4, 4), 3)
    report = verify(net, dense, x)
    assert report.ok and report.blobs[0].shifted_positions and not report.notes


@st.composite
def layers(draw):
    kernel, stride = (draw(st.tuples(*[st.integers(1, most)] * 2)) for most in (4, 3))
    pad = tuple(draw(st.integers(0, size // 2)) for size in kernel)
    ceil, counts = draw(st.booleans()), draw(st.booleans())
    made = [
        lambda: nn.Conv2d(4, 4, kernel, stride, pad, 1 + ceil, 1 + counts),
        lambda: nn.Conv2d(4, 4, kernel, stride, pad, padding_mode="replicate"),
        lambda: nn.MaxPool2d(kernel, stride, pad, 1 + counts, ceil_mode=ceil),
        lambda: nn.AvgPool2d(kernel, stride, pad, ceil, counts),
        lambda: Calling(lambda x: x[..., ceil :: stride[0], :: stride[1]]),
        lambda: Calling(lambda x, a, b: a(x).add_(b(x)), nn.Conv2d(4, 4, 3, stride, 1), nn.Conv2d(4, 4, 1, stride)),
        lambda: Calling(lambda x, norm: norm(x.permute(0, 2, 3, 1)).permute(0, 3, 1, 2), nn.LayerNorm(4)),
        lambda: Calling(lambda x: x * x.mean((2, 3), keepdim=True).sigmoid()),
        lambda: Calling(lambda x: x.unflatten(1, (2, 2)).transpose(1, 2).flatten(1, 2)),
        lambda: Calling(lambda x: x + x.flatten(2).softmax(2).view_as(x)),
        lambda: nn.GroupNorm(2, 4),
        lambda: nn.PReLU(4),
    ]
    choice = draw(st.integers(0, len(made) - 1))
    return made[choice](), stride if choice < 6 else (1, 1)


@settings(max_examples=200)
@given(st.lists(layers(), min_size=1, max_size=4), st.integers(40, 70), st.integers(40, 70), st.data())
def test_a_random_module_is_equivalent_in_every_phase(drawn, height, width, data):
    torch.manual_seed(0)
    net, x = nn.Sequential(conv(3, 1), *(layer for layer, _ in drawn)).double(), noise(2, 3, height, width)
    try:
        assume(min(net(x).shape[2:]) > 3 and net(x).isfinite().all())
    except RuntimeError:
        assume(False)
    total = torch.tensor([stride for _, stride in drawn]).prod(0).tolist()
    steps = tuple(data.draw(st.sampled_from([n for n in range(1, t + 1) if t % n == 0 and t <= 6 * n])) for t in total)
    at_once = data.draw(st.sampled_from([None, None, 1, 5]))
    dense, _ = assert_equivalent(net, x, steps, [t // n for t, n in zip(total, steps)], phases_at_once=at_once)
    report = verify(net, dense, x)
    assert report.ok, report.summary()


def test_rectangular_strides_and_those_that_are_no_power_of_two():
    net, x = nn.Sequential(conv(3, (3, 1)), conv(4, (2, 5))), noise(1, 3, 61, 70)
    for steps, density in (((2, 1), (3, 5)), ((3, 5), (2, 1)), ((1, 1), (6, 5))):
        assert_phases_are_shifts(net, assert_equivalent(net, x, steps, density)[1], x, steps, density, 2)


@dataclasses.dataclass
class Result:
    features: torch.Tensor
    name: str


def test_it_returns_what_the_module_returns_with_each_map_at_the_output_stride():
    def forward(x, a, b, c):
        maps = [first := a(x), second := b(first), third := c(second)]
        return {"maps": maps, "boxed": Result(third.permute(0, 2, 3, 1), "last"), "scores": (third.mean((2, 3)), 7)}

    net, x = Calling(forward, conv(3), conv(), conv()), noise(2, 3, 32, 48)
    got, wanted = densify(net, 2, align=False)(x), net(x)
    assert [tuple(part.shape) for part in got["maps"]] == [(2, 4, 16, 24)] * 3
    assert got["boxed"].name == "last" and torch.equal(got["boxed"].features, got["maps"][2].permute(0, 2, 3, 1))
    assert got["scores"][0].shape == (2, 4, 4, 4) and got["scores"][1] == 7
    assert_same(got["scores"][0][..., 0, 0], wanted["scores"][0])
    assert_same(got["scores"][0][..., 1, 3], got["maps"][2][..., 1::4, 3::4].mean((2, 3)))
    assert densify(net, 2, maps=True, align=False)(x)["boxed"].features.shape == (2, 4, 16, 24)


def test_tokens_keep_their_class_token_and_become_maps_on_request():
    config = transformers.Dinov2WithRegistersConfig(
        hidden_size=24, num_hidden_layers=1, num_attention_heads=2, patch_size=14
    )
    net, x = disturbed(transformers.Dinov2WithRegistersModel(config), 28), noise(1, 3, 42, 56)
    wanted, got = net(pixel_values=x), densify(net, 7, align=False)(pixel_values=x)
    assert type(got) is type(wanted) and got.pooler_output.shape == (1, 24, 2, 2)
    assert_same(got.last_hidden_state[:, :5], wanted.last_hidden_state[:, :5])
    maps = densify(net, 7, maps=True, align=False)(x).last_hidden_state
    assert torch.equal(maps, got.last_hidden_state[:, 5:].mT.unflatten(2, (6, 8)))
    assert_same(maps[..., 1::2, ::2].flatten(2).mT, net(shifted(x, 7, 0)).last_hidden_state[:, 5:])
    assert densify(net, 2, maps=True, phases_at_once=7, align=False)(x).last_hidden_state.shape == (1, 24, 21, 28)


def test_a_swin_classifier_has_a_set_of_scores_for_each_phase():
    net = timm.create_model("swin_tiny_patch4_window7_224", depths=(1,) * 4, embed_dim=24, img_size=96, num_classes=5)
    net, x = disturbed(net), noise(1, 3, 96, 96)
    got = densify(net, 16, align=False)(x)
    assert got.shape == (1, 5, 2, 2)
    assert_same(got[..., 1, 0], net(shifted(x, 16, 0)))


def test_a_image_that_leaves_one_position_is_made_dense_too():
    net = disturbed(timm.create_model("convnext_atto", features_only=True, out_indices=[3]))
    assert_equivalent(Calling(lambda x, m: m(x)[0], net), noise(1, 3, 32, 33), 8, (4, 4))


def test_a_change_in_place_reaches_the_tensor_that_it_is_a_view_of():
    def forward(x, a, b):
        y = a(x)
        y[..., ::2, ::2].mul_(3)
        return b(y)

    assert_equivalent(Calling(forward, conv(3), conv()), noise(1, 3, 16, 16), 2, (2, 2))


def test_phases_a_few_at_a_time_give_the_same_result_from_smaller_batches():
    net, x, batches = small(), noise(2, 3, 30, 33), []
    whole = densify(net, 1, align=False)(x)
    net[3].register_forward_pre_hook(lambda _, inputs: batches.append(inputs[0].count))
    assert_same(densify(net, 1, phases_at_once=3, align=False)(x), whole)
    assert max(batches) == 3


class Sign(torch.autograd.Function):
    forward = staticmethod(lambda _, x: x.sign())
    backward = staticmethod(lambda _, gradient: gradient)


def into_plain(x):
    plain = torch.zeros(x.shape, dtype=x.dtype)
    plain[:] = x
    return plain


@pytest.mark.parametrize(
    "last, message",
    [
        (lambda: Calling(lambda x: x.flip(3)), r"'1' \(Calling\) dense: flip turns a map around"),
        (lambda: Calling(into_plain), r"'1' \(Calling\) dense: __setitem__ writes a map.*\n.*new_zeros"),
        (lambda: Calling(Sign.apply), r"'1' \(Calling\) dense: a custom autograd.Function"),
        (
            lambda: Calling(lambda x: x * x.sum().item()),
            r"'1' \(Calling\) dense: what item gives depends on the values",
        ),
        (lambda: nn.AdaptiveAvgPool2d(5), r"cannot be told, after adaptive_avg_pool2d in '1'.*\n.*stride=32"),
        (lambda: Calling(lambda x: "nothing"), "no tensor that depends on the image"),
    ],
)
def test_what_cannot_be_dense_is_refused_with_its_submodule_and_a_way_round(last, message):
    with pytest.raises(ecaffe.EcaffeError, match=message):
        densify(nn.Sequential(small(), last()), 2, align=False)(noise(1, 3, 56, 56))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_scripted_part_runs_on_each_phase():
    assert_equivalent(nn.Sequential(conv(3), torch.jit.script(conv())), noise(1, 3, 40, 48), 1, (4, 4))


def test_a_hint_settles_a_stride_that_the_sizes_leave_open():
    net, x = (
        Calling(lambda x, a: a(x).roll(1, 2).unfold(2, 1, 4).unfold(3, 1, 4).flatten(3), conv(3)),
        noise(1, 3, 10, 10),
    )
    with pytest.raises(ecaffe.EcaffeError, match="stride=32"):
        densify(net, 2, align=False)(x)
    assert_equivalent(net, x, 2, (4, 4), stride=8)


@pytest.mark.parametrize(
    "call, message",
    [
        (
            lambda: densify(small(), 3, align=False)(noise(1, 3, 16, 16)),
            "stride 8, which output stride 3 does not divide.\n.*4, 2, 1",
        ),
        (lambda: densify(small(), 4, density=2, align=False), "both output_stride and density"),
        (
            lambda: densify(small(), density=3, align=False)(noise(1, 3, 16, 16)),
            "stride 8, which density 3 does not divide",
        ),
        (lambda: densify(small(), 0, align=False), "output_stride is 0"),
        (lambda: densify(small(), method="foward", align=False), "Did you mean 'forward'"),
        (lambda: densify(small().state_dict(), align=False), "Give a torch.nn.Module"),
        (lambda: densify(small(), align=False)(noise(3, 16, 16)), "no image"),
        (lambda: densify(densify(small(), align=False), align=False)(noise(1, 3, 16, 16)), "dense one already"),
        (lambda: verify(small(), small(), noise(1, 3, 8, 8)), "not a dense module"),
    ],
)
def test_a_wrong_argument_is_named(call, message):
    with pytest.raises(ecaffe.EcaffeError, match=message):
        call()


def test_the_phases_loss_is_the_originals_loss_on_each_shift():
    scores, labels = noise(2, 3, 10, 12), torch.randint(3, (2, 20, 24))
    upsampled = functional.interpolate(scores[..., ::2, ::2], scale_factor=4, mode="bilinear")
    alone = phases_loss(scores[..., ::2, ::2], labels, stride=4, output_stride=4)
    assert_same(alone, functional.cross_entropy(upsampled, labels))
    losses = []
    for row in (0, 1):
        for col in (0, 1):
            padded = functional.pad(scores[..., row::2, col::2], (1, 0, 1, 0), "replicate")
            moved = functional.interpolate(padded, scale_factor=4, mode="bilinear")[..., 4 - 2 * row :, 4 - 2 * col :]
            losses.append(functional.cross_entropy(moved[..., :20, :24], labels))
    assert_same(phases_loss(scores, labels, stride=4, output_stride=2, align=False), sum(losses) / 4, 1e-6)


@pytest.mark.parametrize("align", [False, True])
def test_the_phases_loss_takes_the_strides_from_the_dense_module_and_any_criterion(align):
    net, x, wanted = conv(3, 16, 16), noise(1, 3, 64, 64), noise(1, 4, 64, 64)
    net.padding = (0, 0)
    dense = densify(net, 8, align=align)
    scores = dense(x) * 1  # as behind a head
    losses = []
    for row, down in enumerate((-4, 4) if align else (0, 8)):
        for col, across in enumerate((-4, 4) if align else (0, 8)):
            padded = functional.pad(scores[..., row::2, col::2], (1, 1, 1, 1), "replicate")
            spread = functional.interpolate(padded, scale_factor=16, mode="bilinear")
            losses.append(functional.l1_loss(spread[..., 16 - down :, 16 - across :][..., :64, :64], wanted))
    assert_same(phases_loss(scores, wanted, dense, criterion=functional.l1_loss), sum(losses) / 4, 1e-6)


def test_the_phases_loss_takes_a_stride_for_each_axis():
    scores = noise(1, 3, 8, 5)
    labels = torch.randint(3, (1, 16, 40))
    losses = []
    for row in (0, 1):
        padded = functional.pad(scores[..., row::2, :], (0, 0, 1, 1), "replicate")
        spread = functional.interpolate(padded, scale_factor=(4, 8), mode="bilinear")
        losses.append(functional.cross_entropy(spread[..., 5 - 2 * row :, :][..., :16, :], labels))
    assert_same(phases_loss(scores, labels, stride=(4, 8), output_stride=(2, 8)), sum(losses) / 2, 1e-6)


def test_the_phases_loss_assumes_no_strides():
    dense = densify(small(), 4)
    scores = dense(noise(1, 3, 32, 32))
    labels = torch.zeros(1, 32, 32, dtype=torch.long)
    with pytest.raises(ecaffe.EcaffeError, match="must know where the logits lie"):
        phases_loss(scores, labels)
    with pytest.raises(ecaffe.EcaffeError, match="has returned no map of 32.32"):
        phases_loss(functional.interpolate(scores, 32), labels, dense)


class Queries(nn.Module):
    def __init__(self):
        super().__init__()
        self.patches, self.queries = nn.Conv2d(3, 8, 8, 8), nn.Parameter(torch.randn(1, 100, 8))

    def forward(self, x):
        tokens = self.patches(x).flatten(2).mT
        return (self.queries @ tokens.mT).softmax(-1) @ tokens


@pytest.mark.parametrize("side", [64, 80, 160])
def test_queries_are_no_map_even_where_a_map_has_as_many_positions(side):
    net, x = Queries().double(), noise(1, 3, side, side)
    got = densify(net, 4, align=False)(x)
    assert got.shape == (1, 100, 8, 2, 2)
    assert_same(got[..., 1, 0], net(shifted(x, 4, 0)))


@pytest.mark.parametrize("side", [64, 224])
def test_attention_weights_are_no_map(side):
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = transformers.ViTConfig(**sizes, image_size=side, attn_implementation="eager")
    net, x = transformers.ViTModel(config).double().eval(), noise(1, 3, side, side)
    (got,) = densify(net, 8, align=False)(x, output_attentions=True).attentions
    assert_same(got[..., 0, 1], net(shifted(x, 0, 8), output_attentions=True).attentions[0])


def test_a_map_that_was_transposed_while_its_order_was_lost_is_told_at_a_second_size():
    def forward(x, a):
        y = a(x)
        return y.flatten(2).softmax(2).view_as(y).transpose(2, 3)

    net, x = Calling(forward, conv(3)), noise(1, 3, 16, 16)
    assert_same(densify(net, 1, align=False)(x)[..., 1::2, ::2], net(shifted(x, 0, 1)))


class Masked(nn.Module):
    def __init__(self):
        super().__init__()
        self.patches = nn.Conv2d(3, 4, 8, 8).double()

    def forward(self, x, mask):
        return self.patches(x * mask[:, None])


def test_a_mask_with_no_channel_axis_moves_with_the_image():
    net, x, mask = Masked(), noise(2, 3, 32, 40), torch.rand(2, 32, 40) > 0.5
    dense = densify(net, 4, align=False)
    assert_same(dense(x, mask=mask)[..., 1::2, ::2], net(shifted(x, 4, 0), shifted(mask, 4, 0)))
    assert verify(net, dense, (x, mask))


def test_a_stride_along_one_axis_is_refused_and_not_called_dense():
    net = Calling(lambda x, sound: sound(x[:, :, 0]).mT, nn.Conv1d(3, 4, 10, 5).double())
    with pytest.raises(ecaffe.EcaffeError, match=r"conv1d in 'parts.0'.*1-D and 3-D nets.*\n.*1 x k"):
        densify(net, (1, 2), align=False)(noise(1, 3, 1, 200))


def test_a_detector_a_3d_net_and_a_loss_are_refused_as_such():
    detector = torchvision.models.detection.ssdlite320_mobilenet_v3_large(weights_backbone=None).eval()
    for images in ([torch.rand(3, 64, 64)], torch.rand(1, 3, 64, 64)):
        with pytest.raises(ecaffe.EcaffeError, match="whole detector.*\n.*backbone"):
            densify(detector, align=False)(images)
    with pytest.raises(ecaffe.EcaffeError, match="3-D net.*\n.*frames"):
        densify(nn.Conv3d(3, 3, 2, 2), align=False)(torch.rand(1, 3, 8, 8, 8))
    loss = Calling(lambda x, a: functional.conv2d(functional.interpolate(a(x), (11, 9)), a[2].weight).sum(), small())
    with pytest.raises(ecaffe.EcaffeError, match="one number.*\n.*without labels"):
        densify(loss, 2, align=False)(noise(1, 3, 32, 32))


def test_the_dense_module_tells_its_own_strides_and_follows_the_original():
    encoder, x = timm.create_model("resnet10t", features_only=True).eval(), torch.randn(1, 3, 64, 64)
    for dense in (densify(encoder, 8, align=False), densify(encoder, density=2, align=False)):
        assert dense.feature_info.reduction() == [64 // level.shape[-1] for level in dense(x)]
    assert encoder.feature_info.reduction() == [2, 4, 8, 16, 32]

    net = timm.create_model("resnet10t").eval()
    dense = densify(net, 16, align=False)
    dense(x)
    dense.fc = nn.Linear(dense.fc.in_features, 2)
    assert dense(x).shape == (1, 2, 2, 2) and net(x).shape == (1, 2)
    net.layer4.append(nn.Conv2d(512, 512, 1, 2))
    assert dense(x).shape == (1, 2, 4, 4)


def test_modules_and_state_dicts_that_0_2_0_saved_give_their_values():
    saved = torch.load(Path(__file__).parents[1] / "saved_modules/0.2.0.pt", weights_only=False)
    for name, dense in saved["modules"].items():
        assert_same(dense(saved["picture"]), saved["outputs"][name], 1e-5)
    original = copy.deepcopy(saved["modules"]["map"].module)
    nn.init.zeros_(original[0].weight)
    fresh = densify(original, 4, align=False)
    fresh.load_state_dict(saved["state_dict"])
    assert_same(fresh(saved["picture"]), saved["outputs"]["map"], 1e-5)


def test_modules_that_0_3_0_saved_give_their_values():
    saved = torch.load(Path(__file__).parents[1] / "saved_modules/0.3.0.pt", weights_only=False)
    assert saved["modules"].keys() == {"map", "aligned", "features"}
    for name, module in saved["modules"].items():
        assert_same(module(saved["picture"]), saved["outputs"][name], 1e-5)


def test_it_needs_no_caffe_and_a_verb_that_does_says_how_to_get_it():
    script = """if True:
        import sys
        sys.modules["caffe"] = None
        import torch, ecaffe.torch, ecaffe.cli
        net = torch.nn.Conv2d(3, 2, 3, 2)
        assert ecaffe.torch.verify(net, ecaffe.torch.densify(net, 1), torch.randn(1, 3, 20, 20))
        try:
            ecaffe.densify("a.prototxt", "b.prototxt", output_stride=8)
        except ecaffe.EcaffeError as error:
            print(error)
        sys.exit(ecaffe.cli.main(["doctor"]))
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 2 and "ECAFFE_CAFFE" in done.stdout and "ECAFFE_CAFFE" in done.stderr, done.stderr
