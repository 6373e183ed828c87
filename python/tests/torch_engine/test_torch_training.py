"""A dense module in the places where people use modules."""

import copy
import io
import subprocess
import sys
import threading

import pytest
import timm
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import ecaffe
from ecaffe.torch import densify
from torch_nets import Calling, assert_same, conv, disturbed, gradients, noise, small


@pytest.fixture
def resnet():
    torch.manual_seed(0)
    return disturbed(timm.create_model("resnet10t", channels=(8, 8, 16, 16), stem_width=8, drop_path_rate=0.5))


def features(net, align=False, **options):
    return densify(net, 8, method="forward_features", align=align, **options)


def test_training_the_dense_module_trains_the_original(resnet):
    dense, x = features(resnet), noise(2, 3, 64, 64)
    assert all(a is b for a, b in zip(dense.parameters(), resnet.parameters(), strict=True))
    before = resnet(x)
    dense(x).square().mean().backward()
    torch.optim.SGD(dense.parameters(), 0.1).step()
    assert not torch.allclose(resnet(x), before)
    assert_same(dense(x)[..., ::4, ::4], resnet.forward_features(x))


def test_batch_norm_in_training_is_that_of_the_dilated_net():
    torch.manual_seed(0)
    net, dilated = (timm.create_model("resnet18", output_stride=n, channels=(8, 12, 16, 20)) for n in (32, 8))
    dilated.double().load_state_dict(disturbed(net).state_dict())
    for part in net.modules():
        part.momentum = 0.1
    x = noise(2, 3, 64, 96)
    assert_same(features(net.train())(x), dilated.forward_features(x))
    for ours, theirs in zip(net.buffers(), dilated.buffers(), strict=True):
        assert_same(ours, theirs)
    with pytest.raises(ecaffe.EcaffeError, match="'bn1'.*BatchNorm in training mode needs all phases"):
        features(net, phases_at_once=2)(x)


@pytest.mark.parametrize("at_once", [None, 3])
def test_stochastic_depth_drops_a_block_in_all_phases_of_a_image(resnet, at_once):
    for part in resnet.modules():
        part.training = not isinstance(part, nn.BatchNorm2d)
    x = noise(4, 3, 64, 64)
    torch.manual_seed(5)
    wanted = resnet.forward_features(x)
    torch.manual_seed(5)
    got = features(resnet, phases_at_once=at_once)(x)
    torch.manual_seed(5)
    assert_same(got, features(resnet)(x))
    assert_same(got[..., ::4, ::4], wanted)
    assert_same(gradients(resnet, got[..., ::4, ::4]), gradients(resnet, wanted))
    assert not torch.allclose(resnet.forward_features(x), wanted)


def test_autocast_computes_in_bfloat16_and_reaches_every_weight(resnet):
    x = noise(1, 3, 64, 64).float()
    wanted = resnet.float().forward_features(x)
    with torch.autocast("cpu", torch.bfloat16):
        got = features(resnet)(x)
    assert got.dtype == torch.bfloat16
    assert_same(got[..., ::4, ::4].float(), wanted, 0.1)
    assert gradients(resnet, got).shape == gradients(resnet, wanted).shape


@pytest.mark.parametrize("name", ["resnet10t", "test_vit"])
def test_gradient_checkpointing_gives_the_same_gradients(name):
    net, x = disturbed(timm.create_model(name), 160), noise(1, 3, 160, 160)
    dense = densify(net, 16 if name == "resnet10t" else 8, method="forward_features", align=False)
    wanted = gradients(net, dense(x))
    net.set_grad_checkpointing()
    assert_same(gradients(net, dense(x)), wanted)


def test_reentrant_checkpointing_is_refused_before_it_loses_a_gradient():
    net = Calling(lambda x, layer: checkpoint(layer, x, use_reentrant=True), nn.Conv2d(3, 3, 3, 2))
    with pytest.warns(UserWarning), pytest.raises(ecaffe.EcaffeError, match="use_reentrant=False"):
        densify(net, 1, align=False)(torch.randn(1, 3, 8, 8))


def test_it_is_copied_saved_and_moved_like_any_module(resnet):
    dense, x = features(resnet), noise(1, 3, 64, 64)
    wanted = dense(x)
    torch.save(dense, saved := io.BytesIO())
    for other in (copy.deepcopy(dense), torch.load(io.BytesIO(saved.getvalue()), weights_only=False)):
        assert other.module is not resnet and torch.equal(other(x), wanted)
    assert dense.num_features == 16 and not hasattr(dense, "forward_features")
    moved = dense.to(torch.float32, memory_format=torch.channels_last)
    assert_same(moved(x.float().contiguous(memory_format=torch.channels_last)).double(), wanted, 1e-4)
    elsewhere = features(resnet.to("meta"))(x.float().to("meta"))
    assert elsewhere.is_meta and elsewhere.shape == wanted.shape


TWO_RANKS = """
import os, sys, torch, ecaffe.torch
from torch import distributed, nn
rank = int(sys.argv[1])
distributed.init_process_group("gloo", "file://" + sys.argv[2], rank=rank, world_size=2)
torch.manual_seed(0)
net = nn.Sequential(nn.Conv2d(3, 4, 3, 2), nn.BatchNorm2d(4).eval(), nn.ReLU(), nn.Conv2d(4, 4, 3, 2))
x, dense = torch.randn(2, 3, 20, 20), ecaffe.torch.densify(net, 1)
wanted = torch.autograd.grad(dense(x).square().mean(), list(net.parameters()))
parallel = nn.parallel.DistributedDataParallel(ecaffe.torch.densify(net, 1))
for _ in range(2):
    net.zero_grad()
    parallel(x[rank : rank + 1]).square().mean().backward()
    assert all(torch.allclose(p.grad, w, atol=1e-6) for p, w in zip(net.parameters(), wanted))
distributed.barrier()
os._exit(0)  # Gloo's threads may abort the process while Python shuts down
"""


def test_two_ranks_get_the_gradient_of_the_whole_batch(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    ranks = [subprocess.Popen([sys.executable, "-c", TWO_RANKS, rank, tmp_path / "meeting"]) for rank in "01"]
    assert [rank.wait(200) for rank in ranks] == [0, 0]


def test_two_threads_that_make_their_first_call_leave_the_mode_alone():
    modes = []
    net = Calling(lambda x, a: modes.append(net.training) or a(x), small()).train()
    dense = densify(net, 2, align=False)
    threads = [threading.Thread(target=dense, args=(noise(1, 3, 32, 32),)) for _ in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(modes) >= 3 and all(modes) and net.training


def test_running_statistics_move_once_a_call():
    net = nn.Sequential(conv(3), nn.BatchNorm2d(4), nn.InstanceNorm2d(4, track_running_stats=True), conv()).double()
    dense = densify(net, 1, align=True)
    for calls in (1, 2, 3):
        dense(noise(2, 3, 16, 16))
        assert net[1].num_batches_tracked == calls
    net[1].eval()
    with pytest.raises(ecaffe.EcaffeError, match="InstanceNorm in training mode"):
        densify(net, 1, phases_at_once=1, align=False)(noise(2, 3, 16, 16))


def test_an_output_that_only_training_has_is_dense_too():
    class Auxiliary(nn.Module):
        def __init__(self):
            super().__init__()
            self.body, self.extra = small(), conv()

        def forward(self, x):
            y = self.body(x)
            return (y, self.extra(y)) if self.training else y

    assert [y.shape[2:] for y in densify(Auxiliary(), 4, align=False)(noise(1, 3, 64, 64))] == [(16, 16)] * 2
