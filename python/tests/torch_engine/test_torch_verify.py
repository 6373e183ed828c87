"""`verify` fails whatever differs in any phase, and says what it did not compare."""

import itertools

import pytest
import torch
from torch import nn
from torch.nn import functional

from ecaffe.torch import densify, verify
from ecaffe.torch.devices import float32_as
from torch_nets import Calling, conv, noise, small


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def deep():
    """Every position sees the border of an image of 32 pixels."""
    return nn.Sequential(small(), *(conv(4, 1) for _ in range(3)))


def excited():
    gate = Calling(lambda x: x * x.mean((2, 3), keepdim=True))
    return nn.Sequential(conv(3), gate, conv(), nn.GroupNorm(2, 4).double(), conv())


def of_one_size(side):
    def forward(x, body):
        assert x.shape[2:] == (side, side)
        return body(functional.max_pool2d(functional.pad(x, (0, 1, 0, 1), value=-torch.inf), 2, 1))

    return Calling(forward, deep())


NETS = {
    "of one size": lambda: of_one_size(64),
    "deep": deep,
    "excited": excited,
    "classifier": lambda: nn.Sequential(deep(), nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(4, 3).double()),
    "attending at the end": lambda: nn.Sequential(small(), Calling(lambda x: x + x.flatten(2).softmax(2).view_as(x))),
    "apart": lambda: nn.Sequential(conv(3), Calling(lambda x: x.cumsum(2)), conv(), conv()),
}


@pytest.mark.parametrize("align", [False, True])
@pytest.mark.parametrize("name", NETS)
def test_a_fault_in_any_one_phase_is_found(name, align):
    net, x = NETS[name](), noise(1, 3, 32, 32) if name != "of one size" else noise(1, 3, 64, 64)
    report = verify(net, densify(net, 4, align=align), x)
    assert report.ok and report.blobs[0].shifted_positions, report.summary()
    for row, col in itertools.product(range(2), repeat=2):

        def spoil(_, __, y, row=row, col=col):
            y[..., row::2, col::2] *= 1.001

        dense = densify(net, 4, align=align)
        dense.register_forward_hook(spoil)
        assert "its values differ" in verify(net, dense, x).summary()


def test_a_fault_before_a_statistic_is_found_in_the_map_that_goes_into_it(monkeypatch):
    net, x = NETS["classifier"](), noise(1, 3, 32, 32)
    monkeypatch.setattr(
        "ecaffe.torch.rules.windows._deal", lambda maps, held, new, size: torch.cat([maps[..., ::2, ::2]] * 4)
    )
    assert "the map that adaptive_avg_pool2d takes" in verify(net, densify(net, 4, align=False), x).summary()


def test_the_example_is_enlarged_until_some_positions_are_beyond_the_borders_reach_and_no_nan_goes_in():
    seen = []
    net = deep()
    net.register_forward_pre_hook(
        lambda _, inputs: seen.append(type(inputs[0]) is torch.Tensor and inputs[0].isnan().any())
    )
    report = verify(net, densify(net, 2, align=False), noise(1, 3, 32, 32))
    assert report.ok and "enlarged to" in report.notes[0] and len(seen) > 16 and not any(seen)


def test_a_module_of_one_size_is_checked_layer_by_layer_and_is_not_called_equivalent_if_that_fails_too():
    net, x = of_one_size(48), noise(1, 3, 48, 48)
    report = verify(net, densify(net, 2, align=False), x)
    assert report.ok and "every layer was checked" in report.notes[0]
    net = of_one_size(16)
    report = verify(net, densify(net, 2, align=False), x[..., :16, :16])
    assert not report and report.summary().startswith("NOT shown to be equivalent: the border reaches every position")


def test_whole_maps_that_would_not_fit_in_memory_are_compared_phase_by_phase(monkeypatch):
    monkeypatch.setattr("ecaffe.torch.verification.verifier._MOST_BYTES", 1)
    net, x = excited(), noise(1, 3, 64, 64)
    dense = densify(net, 2, align=False)
    assert verify(net, dense, x).blobs[0].shifted_positions >= 15
    dense.register_forward_hook(lambda _, __, y: y.unflatten(3, (-1, 4))[..., [0, 1, 3, 2]].flatten(3))
    assert "shifted by 0x4" in verify(net, dense, x).summary()


def test_other_weights_swapped_phases_and_nan_fail():
    net, x = small(), noise(1, 3, 96, 96)
    assert "equivalent at 96x96" in verify(net, densify(net, 2, align=False), x).summary()
    assert "on the original's lattice" in verify(small(), densify(net, 2, align=False), x).summary()
    swapped = densify(net, 2, align=False)
    swapped.register_forward_hook(lambda _, __, y: y.unflatten(3, (-1, 4))[..., [0, 2, 1, 3]].flatten(3))
    assert "shifted by 0x2" in verify(net, swapped, x).summary()
    assert "shifted by 0x2" in verify(net, swapped, torch.zeros_like(x)).summary()
    net[4].bias.data[0] = torch.nan
    assert "NaN" in verify(net, densify(net, 2, align=False), x).summary()


def test_a_wrong_mean_of_a_segmenter_fails():
    net, x = nn.Sequential(small(), nn.Upsample(scale_factor=8)), noise(1, 3, 32, 32)
    dense = densify(net, 4, align=False)
    assert verify(net, dense, x)
    dense.register_forward_hook(lambda _, inputs, __: net(*inputs))
    assert "from the mean over the shifted images" in verify(net, dense, x).summary()


def test_it_compares_without_tf32_and_leaves_the_callers_setting():
    seen = set()

    class Watched(torch.nn.Conv2d):
        def forward(self, x):
            seen.update(each.fp32_precision for each in (torch.backends.cudnn.conv, torch.backends.cuda.matmul))
            return super().forward(x)

    net = Watched(3, 2, 3, 2)
    dense = densify(net, 1)
    seen.clear()
    with float32_as("tf32"):
        assert verify(net, dense, torch.randn(1, 3, 12, 12)).ok
        assert seen == {"ieee"} and torch.backends.cuda.matmul.fp32_precision == "tf32"
