"""Random modules of awkward operations: each phase is the original on the shifted image, or it is refused."""

import itertools

import torch
from hypothesis import event, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional

import ecaffe
from ecaffe.torch import densify
from torch_nets import Calling, assert_same, noise

SIDE, CONTENT = 96, slice(40, 56)


def layer(stride=1):
    """With no bias a margin of zeros stays zero, so the border plays no part."""
    return nn.Conv2d(4, 4, 3, stride, 1, bias=False)


def written(change, then=lambda x, view: x):
    def forward(x):
        x = x * 1
        return then(x, change(x))

    return forward


def view_then_write(x, down):
    x = x * 1
    shortcut = x[:, :, ::2, ::2]
    return down(x.relu_()) + shortcut


def into_zeros(x):
    out = x.new_zeros(x.shape)
    out[:, :2] = x[:, 2:]
    out[:, 2:] += x[:, :2]
    return out


def ramp_through_a_view(x):
    ramp = x.new_zeros(x.shape)
    ramp[0].add_(torch.arange(x.shape[3]))
    return x * ramp


def joined(x, down, first):
    coarse = functional.interpolate(down(x), size=x.shape[2:])
    return torch.cat(tensors=[x[:, :2], coarse[:, 2:]] if first else [coarse[:, :2], x[:, 2:]], dim=1)


def tokens(x, mix):
    return mix(x.flatten(start_dim=2).transpose(1, 2)).mT.reshape(x.shape)


STAGES = [
    lambda: (Calling(lambda x, a: a(x.transpose(2, 3)).transpose(dim0=2, dim1=3), layer()), 1),
    lambda: (Calling(lambda x, a: a(x.mT).mT, layer(2)), 2),
    lambda: (Calling(lambda x: x.permute(3, 0, 2, 1).relu().permute(1, 3, 2, 0)), 1),
    lambda: (Calling(lambda x: x.T.tanh().T.contiguous(memory_format=torch.channels_last)), 1),
    lambda: (Calling(lambda x: x.movedim(1, 0).unbind()[0].unsqueeze(dim=1).expand(-1, 4, -1, -1) + x), 1),
    lambda: (Calling(lambda x: x.as_strided(x.shape, x.stride())), 1),
    lambda: (Calling(lambda x: torch.max(x, other=torch.zeros(1))), 1),
    lambda: (Calling(lambda x: torch.add(other=x, input=x.flip(1), alpha=2)), 1),
    lambda: (Calling(lambda x: functional.max_pool2d(input=x, kernel_size=2)), 2),
    lambda: (Calling(lambda x: x * x.softmax(dim=1) + x.max(1, keepdim=True).values), 1),
    lambda: (Calling(lambda x: x * x.amax(dim=(2, 3), keepdim=True).expand_as(x)), 1),
    lambda: (Calling(lambda x: x * x.new_ones(x.shape).cumsum(2) / SIDE), 1),
    lambda: (Calling(lambda x: x * torch.linspace(1, 2, x.shape[3])), 1),
    lambda: (Calling(lambda x: x - x.mean(0) / 2 + x.roll(1, dims=0)), 1),
    lambda: (Calling(lambda x: torch.einsum("nchw,dc->ndhw", x, torch.eye(4).roll(1, 0).double())), 1),
    lambda: (Calling(lambda x: torch.stack(x.chunk(2, 1), dim=2).flatten(1, 2)[:, [1, 0, 3, 2]]), 1),
    lambda: (Calling(written(lambda x: x[:, :2].mul_(2))), 1),
    lambda: (Calling(written(lambda x: x[..., : x.shape[2] // 2, :].mul_(2))), 1),
    lambda: (Calling(written(lambda x: x[..., ::2, 1::2].zero_())), 1),
    lambda: (Calling(written(lambda x: x.detach().clamp_(min=0))), 1),
    lambda: (Calling(written(lambda x: x.flatten(2).mul_(3))), 1),
    lambda: (Calling(written(lambda x: x.transpose(2, 3), lambda x, view: x.neg_() + view.mT)), 1),
    lambda: (Calling(written(lambda x: x.as_strided(x.shape, x.stride()).neg_())), 1),
    lambda: (Calling(view_then_write, layer(2)), 2),
    lambda: (Calling(into_zeros), 1),
    lambda: (Calling(ramp_through_a_view), 1),
    lambda: (Calling(lambda x, down: joined(x, down, first=True), layer(2)), 1),
    lambda: (Calling(lambda x, down: joined(x, down, first=False), layer(2)), 1),
    lambda: (Calling(lambda x, a, b: a(x).add_(b(x)[..., ::2, ::2]), layer(2), layer()), 2),
    lambda: (Calling(lambda x, down: (x * 1).add_(functional.interpolate(down(x), scale_factor=2)), layer(2)), 1),
    lambda: (Calling(tokens, nn.Linear(4, 4, bias=False)), 1),
]


@settings(max_examples=180)
@given(st.lists(st.integers(0, len(STAGES) - 1), min_size=1, max_size=3), st.booleans(), st.sampled_from([None, 3]))
@torch.no_grad()
def test_every_phase_is_the_original_on_the_shifted_image_or_the_module_is_refused(chosen, align, at_once):
    torch.manual_seed(0)
    stages, strides = zip(*(STAGES[number]() for number in chosen))
    if sum(stride > 1 for stride in strides) > 1:
        stages, strides = stages[:1], strides[:1]
    net = nn.Sequential(nn.Conv2d(3, 4, 2, 2, bias=False), layer(2), *stages, layer(2)).double()
    stride, x = 8 * max(strides), torch.zeros(2, 3, SIDE, SIDE, dtype=torch.float64)
    x[..., CONTENT, CONTENT] = noise(2, 3, 16, 16)
    step = stride // 4
    dense = densify(net, step, align=align, phases_at_once=at_once)
    try:
        got = dense(x)
    except ecaffe.EcaffeError:
        event("refused")
        assert 22 in chosen or 5 in chosen  # only a write that as_strided hides has no dense form here
        return
    assert torch.equal(dense(x), got)
    shifts = [number * step - align * (3 * step // 2) for number in range(4)]
    for (row, down), (col, across) in itertools.product(enumerate(shifts), repeat=2):
        assert_same(got[..., row::4, col::4], net(x.roll((-down, -across), (2, 3))))


SUMMARIES = [
    lambda x: x.flatten(1),
    lambda x: x.mean((2, 3)),
    lambda x: x.amax((2, 3)),
    lambda x: functional.adaptive_avg_pool2d(x, 1).flatten(1),
    lambda x: functional.adaptive_max_pool2d(x, 2).flatten(1),
    lambda x: x.flatten(2).mT.relu().flatten(1),
]
JOINS = [
    lambda parts: torch.cat(parts, 1),
    lambda parts: parts[0][:, :4] + parts[1][:, -4:],
    lambda parts: torch.stack([part.square().sum(1) for part in parts], 1),
]


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from(SUMMARIES), min_size=2, max_size=2), st.sampled_from(JOINS), st.booleans(), st.booleans()
)
@torch.no_grad()
def test_two_stages_that_are_flattened_or_pooled_and_joined_have_every_phase(summaries, join, late_first, align):
    def forward(x, stem, down):
        early = stem(x)
        parts = [summary(stage) for summary, stage in zip(summaries, (early, down(early)))]
        return join(parts[::-1] if late_first else parts)

    torch.manual_seed(0)
    net = Calling(forward, nn.Conv2d(3, 4, 2, 2, bias=False), nn.Sequential(layer(2), layer(2))).double()
    x = torch.zeros(2, 3, SIDE, SIDE, dtype=torch.float64)
    x[..., CONTENT, CONTENT] = noise(2, 3, 16, 16)
    got = densify(net, 2, align=align)(x)
    shifts = [2 * number - 3 * align for number in range(4)]
    assert got.shape[2:] == (4, 4)
    for (row, down), (col, across) in itertools.product(enumerate(shifts), repeat=2):
        assert_same(got[..., row, col], net(x.roll((-down, -across), (2, 3))))
